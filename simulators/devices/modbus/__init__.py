"""Serves simulated devices over Modbus TCP and RTU."""
