"""The control loop: measured states and a plan in, setpoints out. It does no I/O."""
