"""The TSOs' tests of the frequency products, on the simulators: a real meter takes no test signal."""
