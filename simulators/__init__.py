"""Simulated devices, the BSP, drills and the demo. Internal: see docs/python-api.md."""
