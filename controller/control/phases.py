"""The room under a fuse on each phase, as a power: amperes times the nominal voltage."""

from collections.abc import Mapping

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.site.charger import VOLTS
from controller.site.network import Network
from drivers.signals import Reading

Phases = tuple[float, ...]


def skews_kw(
    network: Network, assets: Mapping[str, Asset], states: Mapping[str, State], readings: Mapping[str, Reading]
) -> dict[str, Phases]:
    """By node: what each phase carries beyond the devices' known shares and a third of everything else.

    That is the load's imbalance, its reactive current, and a car that uses fewer phases than its charger has.
    `readings` are those of the meters that answer.
    """
    skews = {}
    for node in network.fused:
        reading = readings.get(node.meter or "")
        if reading is not None and reading.currents_a is not None and reading.power_kw is not None:
            names = [name for behind in network.behind(node) for name in behind.devices if name in states]
            rest_kw = (reading.power_kw - sum(states[name].power_kw for name in names)) / 3
            known_kw = [sum(states[n].power_kw * assets[n].phase_shares[phase] for n in names) for phase in range(3)]
            phases = zip(reading.currents_a, known_kw, strict=False)
            skews[node.name] = tuple(current_a * VOLTS / 1000 - rest_kw - kw for current_a, kw in phases)
    return skews
