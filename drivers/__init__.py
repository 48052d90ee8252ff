"""Reaches the devices: readings in, commands out. It knows nothing of prices or plans."""
