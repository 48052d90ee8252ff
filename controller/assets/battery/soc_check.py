"""Doubts an SOC that a battery cannot have reached. Batteries report such values at a restart or a recalibration."""

from typing import NamedTuple

_STEP_SOC = 0.04  # reports come in whole percent, and some are minutes late
_POWER_MARGIN = 2.0  # the site file may understate the battery's power, or overstate its capacity
_BELIEVED_AFTER_S = 60.0


class SocDoubt(NamedTuple):
    """The latest reading that is not believed, and since when readings have been like it."""

    soc: float
    since_s: float


def checked_soc(
    read_soc: float, counted_soc: float, reach_soc: float, doubt: SocDoubt | None, at_s: float
) -> tuple[float, SocDoubt | None]:
    """The SOC to go by. `counted_soc` follows from the measured power, and full power moves the SOC by `reach_soc`."""
    possible_soc = _STEP_SOC + _POWER_MARGIN * reach_soc
    if abs(read_soc - counted_soc) <= possible_soc:
        return read_soc, None
    if doubt is None or abs(read_soc - doubt.soc) > possible_soc:
        return counted_soc, SocDoubt(read_soc, at_s)
    if abs(at_s - doubt.since_s) >= _BELIEVED_AFTER_S:
        return read_soc, None
    return counted_soc, doubt._replace(soc=read_soc)
