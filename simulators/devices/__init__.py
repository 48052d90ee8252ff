"""Simulated devices as a gateway reaches them, by transport, and the faults that they can have."""
