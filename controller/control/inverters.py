"""Keeps the PV and the batteries behind a hybrid inverter within its AC limit."""

from collections.abc import Iterator, Mapping, Sequence

from controller.assets.operation import FrequencyReserve
from controller.control.device_allocation import INVERTER, Branch, DeviceAllocation
from controller.control.merit_order import SETTLED_KW, move
from controller.site.inverter import Inverter
from controller.site.network import Network
from drivers.signals import Reading

_AT_LIMIT = 0.99
_IDLE_KW = 0.05


class InverterLimit:
    """One inverter's limit, for one allocation. Once it is made, it binds every move of the devices behind it."""

    def __init__(self, inverter: Inverter, devices: Sequence[DeviceAllocation], others_kw: Mapping[str, float]) -> None:
        """`others_kw` has the devices that count as load."""
        self._ac_kw = inverter.ac_kw
        behind = {device.asset.id: device for device in devices if device.asset.id in inverter.devices}
        self._plants = [behind[name] for name in inverter.plants if name in behind]
        reserves = [device.reserve for device in behind.values() if device.reserve]
        reserve = FrequencyReserve(sum(own.up_kw for own in reserves), sum(own.down_kw for own in reserves))
        flow_kw = sum(behind[n].expected_kw if n in behind else others_kw.get(n, 0.0) for n in inverter.devices)
        low_kw, high_kw = min(reserve.up_kw - inverter.ac_kw, 0.0), max(inverter.ac_kw - reserve.down_kw, 0.0)
        self._branch = Branch(low_kw, high_kw, flow_kw, list(behind.values()), INVERTER, reserve)
        for device in behind.values():
            device.branches = [*device.branches, (self._branch, 1.0)]

    def relieve(self) -> None:
        """Batteries take the sun that the inverter cannot pass, and the rest is clipped."""
        branch = self._branch
        move(branch.devices, -branch.excess_kw, INVERTER)
        for plant in self._plants:  # one that takes no commands is clipped by the inverter itself
            if (clipped_kw := -self._ac_kw - branch.flow_kw) > SETTLED_KW:
                plant.envelope = plant.envelope._replace(safe=(plant.envelope.safe[0], 0.0))
                move([plant], clipped_kw, INVERTER, overrides_need=True)
                plant.allowed = plant.asked_kw, plant.asked_kw
                plant.envelope = plant.envelope._replace(safe=plant.allowed)


def clipped_plants(network: Network, readings: Mapping[str, Reading]) -> Iterator[str]:
    """Those whose sun may be more than they show. A battery that discharges would have given way first."""
    for inverter in network.inverters:
        power_kw = {name: readings[name].power_kw or 0.0 for name in inverter.devices if name in readings}
        is_discharging = any(power_kw.get(name, 0.0) < -_IDLE_KW for name in inverter.batteries)
        if not is_discharging and sum(power_kw.values()) <= -_AT_LIMIT * inverter.ac_kw:
            yield from inverter.plants
