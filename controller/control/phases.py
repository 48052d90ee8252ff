"""The room under a fuse on each phase, as a power: amperes times the nominal voltage."""

from collections.abc import Mapping

from controller.site.charger import VOLTS
from drivers.signals import Reading

Phases = tuple[float, ...]
Shares = Mapping[str, Phases]
"""By device: how its power is shared between L1, L2 and L3."""


def imbalance_kw(reading: Reading) -> Phases | None:
    """What each phase of a meter carries beyond a third of the total. Reactive current shows here too."""
    if reading.currents_a is None or reading.power_kw is None:
        return None
    return tuple(current_a * VOLTS / 1000 - reading.power_kw / 3 for current_a in reading.currents_a)
