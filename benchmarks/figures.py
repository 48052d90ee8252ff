"""Prints measured figures beside their targets."""

import os
import platform
from dataclasses import dataclass

from controller.reports.terminal import console, table


@dataclass(frozen=True)
class Figure:
    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def is_met(self) -> bool:
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )


def report(figures: list[Figure]) -> int:
    """Returns the exit code: 1 if a target was missed."""
    machine = f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}"
    grid = table("figure", "measured", "target", "", title=machine)
    for f in figures:
        limits = [f"{sign} {limit:g}" for sign, limit in (("≥", f.at_least), ("≤", f.at_most)) if limit is not None]
        verdict = "" if not limits else "met" if f.is_met else "MISSED"
        grid.add_row(f.name, f"{f.value:.4g} {f.unit}", ", ".join(limits), verdict)
    console().print(grid)
    return int(not all(f.is_met for f in figures))
