"""Modbus TCP and RTU: links, the register codec, SunSpec, and the profiles that describe a device."""
