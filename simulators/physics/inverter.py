"""A hybrid inverter, whose AC limit its PV and its batteries share."""

from collections.abc import Sequence

from simulators.physics.device import Device


class Inverter:
    """The sun goes first, and batteries get what is left of the limit. Sun that a battery takes does not count."""

    def __init__(self, ac_kw: float, plants: Sequence[Device], batteries: Sequence[Device]) -> None:
        self._ac_kw = ac_kw
        self._plants, self._batteries = plants, batteries
        self._devices = [*plants, *batteries]
        self.share_out()
        for device in self._devices:
            device.skip_ramp()

    @property
    def next_event_s(self) -> float:
        """When one of its devices may next want another power."""
        return min(device.next_event_s for device in self._devices)

    def share_out(self) -> None:
        """Cuts what its devices want to what it can pass."""
        sun_kw = -sum(plant.wanted_kw for plant in self._plants)
        charge_kw = sum(max(battery.wanted_kw, 0.0) for battery in self._batteries)
        discharge_kw = sum(max(-battery.wanted_kw, 0.0) for battery in self._batteries)
        sun_share = _share(self._ac_kw + charge_kw, sun_kw)
        discharge_share = _share(self._ac_kw + charge_kw - sun_kw, discharge_kw)
        charge_share = _share(self._ac_kw + sun_kw + discharge_kw, charge_kw)
        for plant in self._plants:
            plant.throttle(sun_share)
        for battery in self._batteries:
            battery.throttle(charge_share if battery.wanted_kw > 0 else discharge_share)


def _share(room_kw: float, wanted_kw: float) -> float:
    return min(max(room_kw, 0.0) / wanted_kw, 1.0) if wanted_kw else 1.0
