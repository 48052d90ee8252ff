"""Doubts a meter that suddenly reads far more than the site has ever drawn or could give."""

from collections.abc import Mapping

from controller.site.model import Site
from drivers.signals import Reading

_ALWAYS_POSSIBLE_KW = 50.0  # a large home with everything on
_FACTOR = 3.0
_BELIEVED_AFTER_S = 15.0  # longer than a slow meter shows one value


class SpikeFilter:
    """Keeps a meter's last believable reading in place of a spike. That reading ages, so it proves nothing for long."""

    def __init__(self, site: Site) -> None:
        self._rated_kw = sum(spec.rated_kw or 0.0 for spec in site.devices.values())
        self._highest_kw = {name: 0.0 for name, spec in site.devices.items() if spec.kind == "meter"}
        self._believed: dict[str, Reading] = {}
        self._doubted_since_s: dict[str, float] = {}

    def sift(self, readings: Mapping[str, Reading]) -> Mapping[str, Reading]:
        for name, highest_kw in self._highest_kw.items():
            reading = readings.get(name)
            if reading is None or reading.power_kw is None:
                continue
            power_kw = abs(reading.power_kw)
            is_spike = power_kw > max(_ALWAYS_POSSIBLE_KW, _FACTOR * (highest_kw + self._rated_kw))
            if is_spike and name in self._believed:
                since_s = self._doubted_since_s.setdefault(name, reading.at_s)
                if reading.at_s - since_s < _BELIEVED_AFTER_S:
                    continue
            self._doubted_since_s.pop(name, None)
            self._believed[name], self._highest_kw[name] = reading, max(highest_kw, power_kw)
        if not self._doubted_since_s:
            return readings
        return {**readings, **{name: self._believed[name] for name in self._doubted_since_s}}
