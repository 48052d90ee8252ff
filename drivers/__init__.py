"""Modbus links, register codecs and device profiles. Internal: see docs/python-api.md."""
