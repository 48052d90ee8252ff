"""Reserves that the batteries give by themselves, from the frequency or a setpoint stream."""
