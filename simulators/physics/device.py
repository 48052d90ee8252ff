"""What every simulated device has: a delay, a ramp, energy counters and a watchdog.

A device decides its power at instants of its own choosing, and between them its ramp is integrated
exactly. So what it does cannot depend on the size of the steps in which it is advanced.
"""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass

from controller.domain.clock import HOUR_S
from controller.site.model import Site
from drivers.signals import Command, Reading
from simulators.physics.trace import Trace

RELEASED = Command()
BALANCED = (1 / 3, 1 / 3, 1 / 3)


@dataclass(frozen=True, slots=True)
class DeviceContext:
    """What the physics of any kind is built from, beside its own table of the site file."""

    site: Site
    name: str
    traces: Mapping[str, Trace]
    """The true course of each series but the prices. A device's own series has the device's name."""
    start_s: float


class Device(ABC):
    """Something that draws or feeds power. A subclass chooses a target power, and this class ramps to it."""

    phase_shares: tuple[float, ...] = BALANCED
    """How its power is shared between L1, L2 and L3."""
    changes_phases = False
    """Whether it sets those shares itself, and as it runs."""

    def __init__(self, start_s: float, *, delay_s: float, ramp_kw_per_s: float) -> None:
        """A subclass calls this last, since it starts the device at the power that `_decide` asks for."""
        self.at_s = start_s
        self.power_kw = 0.0
        self.import_kwh = 0.0
        self.export_kwh = 0.0
        self._command = RELEASED
        self._delay_s = delay_s
        self._ramp_kw_per_s = ramp_kw_per_s
        self._delayed: deque[tuple[float, Command]] = deque()
        self._expiry_s = math.inf
        self._fallback: Command | None = None
        self.wanted_kw, self._decide_s = self._decide()
        self._target_kw = self.wanted_kw
        self._event_s = self._decide_s
        self.power_kw = self._target_kw

    @abstractmethod
    def _decide(self) -> tuple[float, float]:
        """Bring the state up to `at_s`. Returns the power to ramp to, and when to decide again."""

    @abstractmethod
    def reading(self) -> Reading:
        """What the device would report now."""

    @property
    def energy_kwh(self) -> float:
        return self.import_kwh - self.export_kwh

    @property
    def next_event_s(self) -> float:
        """When it may next want another power."""
        return self._event_s

    def throttle(self, share: float) -> None:
        """Until it next decides, it gets only this share of the power that it wants."""
        self._target_kw = self.wanted_kw * share

    def skip_ramp(self) -> None:
        """For the start of a simulation."""
        self.power_kw = self._target_kw

    def command(self, command: Command | None, expiry_s: float = math.inf, fallback: Command | None = None) -> None:
        """None releases the device. At `expiry_s`, unless another command has come, `fallback` follows."""
        self._delayed.append((self.at_s + self._delay_s, command or RELEASED))
        self._expiry_s, self._fallback = expiry_s, fallback
        self._handle_events()

    def advance(self, to_s: float) -> None:
        while self._event_s <= to_s:
            self._ramp(self._event_s)
            self._handle_events()
        self._ramp(to_s)

    def _reconsider(self) -> None:
        """Decide at once, because a setting has changed."""
        self._decide_s = self.at_s
        self._handle_events()

    def _handle_events(self) -> None:
        now_s, delayed = self.at_s, self._delayed
        if self._expiry_s <= now_s:
            delayed.append((now_s + self._delay_s, self._fallback or RELEASED))
            self._expiry_s = math.inf
        while delayed and delayed[0][0] <= now_s:
            _, self._command = delayed.popleft()
            self._decide_s = now_s
        if self._decide_s <= now_s:
            self.wanted_kw, self._decide_s = self._decide()
            self._target_kw = self.wanted_kw
        self._event_s = min(self._decide_s, self._expiry_s, delayed[0][0] if delayed else math.inf)

    def _ramp(self, to_s: float) -> None:
        span_s = to_s - self.at_s
        self.at_s = to_s
        from_kw, target_kw = self.power_kw, self._target_kw
        if from_kw == target_kw:
            energy_kj = from_kw * span_s
        elif (ramp_s := abs(target_kw - from_kw) / self._ramp_kw_per_s) <= span_s:
            self.power_kw = target_kw
            energy_kj = (from_kw + target_kw) / 2 * ramp_s + target_kw * (span_s - ramp_s)
        else:
            self.power_kw += (target_kw - from_kw) * span_s / ramp_s
            energy_kj = (from_kw + self.power_kw) / 2 * span_s
        if energy_kj > 0:
            self.import_kwh += energy_kj / HOUR_S
        else:
            self.export_kwh -= energy_kj / HOUR_S


def clip(value: float, low: float, high: float) -> float:
    """`value` within its bounds. Compared in place, which is much faster than `min` and `max`."""
    if value < low:
        return low
    return high if value > high else value
