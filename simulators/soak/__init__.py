"""Seeded runs of a real daemon under faults, judged from the simulators' side. See docs/contributors/simulators.md."""
