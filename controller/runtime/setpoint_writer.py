"""The one place where setpoints leave the engine for the devices.

`Engine.tick` decides them, and `Engine.respond` adds the frequency response between ticks. `Fleet.command` passes each
to its device's transport, which writes it.
"""

from collections.abc import Mapping

from controller.control.frequency.products import PERIOD_S
from controller.control.step import Setpoint
from controller.domain.clock import Clock
from controller.engine.engine import Engine
from drivers.fleet import Fleet

_GRACE_S = 3.0  # taking a device again may cost writes to its flash, so one bad reading does not release it
_BATTERY_POLLS_PER_S = 100  # of all batteries together


class SetpointWriter:
    """Commands the devices, and has those that a frequency product needs polled faster."""

    def __init__(self, engine: Engine, fleet: Fleet, clock: Clock) -> None:
        self._engine, self._fleet, self._clock = engine, fleet, clock
        self._commanded_s: dict[str, float] = {}
        self._polled_faster: dict[str, tuple[float, bool]] = {}
        """The devices that are polled faster: the period of each, and whether its readings run the frequency loop."""

    def command(self, setpoints: Mapping[str, Setpoint]) -> None:
        """After each tick. A device that cannot be seen is released: nothing is commanded blind."""
        monotonic_s = self._clock.monotonic()
        for name in self._engine.assets:
            if name in setpoints:
                self._fleet.command(name, setpoints[name].command)
                self._commanded_s[name] = monotonic_s
            elif name not in self._commanded_s or monotonic_s - self._commanded_s[name] > _GRACE_S:
                self._fleet.command(name, None)
        self._set_polling_periods()

    def _set_polling_periods(self) -> None:
        """Batteries are read as often as the meter, or their response would pass for a change of load."""
        responder = self._engine.responder
        battery_period_s = min(max(len(responder.reserves) / _BATTERY_POLLS_PER_S, PERIOD_S), 1.0)
        periods_s = dict.fromkeys(responder.reserves, battery_period_s) | dict.fromkeys(responder.meters, PERIOD_S)
        pacing = responder.meters or list(periods_s)[:1]
        wanted = {name: (period_s, name in pacing) for name, period_s in periods_s.items()}
        for name in wanted.keys() | self._polled_faster.keys():
            if wanted.get(name) != self._polled_faster.get(name):
                self._fleet.poll_faster(name, periods_s.get(name), self.respond if name in pacing else None)
        self._polled_faster = wanted

    def respond(self) -> None:
        """One pass of the frequency loop, on a new reading or a new setpoint from the BSP."""
        changed = self._engine.respond(self._clock.now(), self._clock.monotonic(), self._fleet.readings)
        for name, setpoint in changed.items():
            self._fleet.command(name, setpoint.command)
