"""Simulated devices, the BSP, drills and the demo. Internal: see docs/reference/commands.md."""
