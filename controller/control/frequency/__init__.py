"""Reserves that the batteries give by themselves, from the frequency or from a stream of setpoints."""
