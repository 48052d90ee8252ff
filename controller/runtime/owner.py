"""What the site's owner can ask for: hot water now, and a pause in selling reserves."""

import math
from collections.abc import Callable, Mapping

import structlog
from pydantic import BaseModel

from controller.assets.thermal.water_heater import WaterHeater
from controller.domain.clock import DAY_S, Clock, to_text
from controller.engine.engine import Engine
from controller.journal.journal import Journal
from controller.wire.owner import LONGEST_BOOST_MINUTES
from drivers.common.tomlfile import suggest

log = structlog.get_logger()

LONGEST_PAUSE_DAYS = 366
_NOTE = "owner/wishes"  # no device's id has a slash


class _SavedRequests(BaseModel):
    boosts: dict[str, float] = {}
    paused_until_s: float | None = None


class OwnerRequests:
    """Checks the owner's boosts and pauses, enters them in the engine, and keeps them across restarts."""

    def __init__(self, engine: Engine, clock: Clock, journal: Journal, on_change: Callable[[], None]) -> None:
        """`on_change` calls for a new plan and offer."""
        self._engine, self._clock, self._journal, self._on_change = engine, clock, journal, on_change
        self._saved = next(iter(journal.recall_lines(_NOTE, _SavedRequests)), _SavedRequests())
        engine.pause(self._saved.paused_until_s)
        for name in engine.heaters:  # the note is written at once, and so is newer than the saved state
            if name in self._saved.boosts or name in engine.tracker.last_known:
                self._set_boost(name, self._saved.boosts.get(name))

    @property
    def boosts(self) -> Mapping[str, float]:
        """Until when each boost lasts at the most."""
        return self._engine.boosts(self._clock.now())

    @property
    def paused_until_s(self) -> float | None:
        position = self._engine.position
        return position.paused_until_s if position.why_paused(self._clock.now()) else None

    def boost(self, device: str, minutes: float = 60) -> str | None:
        """Heat a tank to its `max_c`, until it is there or the time is up. 0 ends it. Returns why not."""
        if (heater := self._engine.heaters.get(device)) is None:
            hint = suggest(device[:64], self._engine.heaters) if self._engine.heaters else "this site has none"
            return f"there is no such water heater; {hint}"
        if not 0 <= minutes <= LONGEST_BOOST_MINUTES:
            return f"minutes should be from 0 to {LONGEST_BOOST_MINUTES}"
        if minutes and (refusal := self._boost_refusal(heater)):
            return refusal
        if minutes or device in self.boosts:
            self._set_boost(device, self._clock.now() + 60 * minutes if minutes else None)
        self.keep()
        return None

    def pause(self, until_s: float | None) -> str | None:
        """Promise nothing new until then. None resumes, and infinity is the longest pause. Returns why not."""
        now_s = self._clock.now()
        latest_s = now_s + LONGEST_PAUSE_DAYS * DAY_S
        if until_s == math.inf:
            until_s = math.floor(latest_s)
        if until_s is not None and not now_s < until_s <= latest_s:
            return f"a pause should end within {LONGEST_PAUSE_DAYS} days from now, which is {to_text(now_s)}"
        self._engine.pause(until_s)
        self.keep()
        return None

    def keep(self) -> None:
        """Saves what has changed, and calls for a plan. Also after each tick, since boosts and pauses expire."""
        boosts, until_s = self.boosts, self.paused_until_s
        if (boosts, until_s) == (self._saved.boosts, self._saved.paused_until_s):
            return
        self._saved = _SavedRequests(boosts=dict(boosts), paused_until_s=until_s)
        text = self._saved.model_dump_json()
        self._journal.write(lambda store: store.save_note(_NOTE, text))
        log.info("owner_wishes", boosts=sorted(boosts), paused_until=until_s and to_text(until_s))
        self._on_change()

    def _boost_refusal(self, heater: WaterHeater) -> str | None:
        tracker = self._engine.tracker
        if not self._engine.is_in_control:
            return "this is a dry run"
        if heater.id in tracker.overridden:
            return f"{heater.id} was set by hand, and is left alone for now"
        if heater.id not in tracker.states:
            return f"{heater.id} is silent; try again when it answers"
        temperature_c = heater.state_in(tracker.states, self._clock.now()).temperature_c
        if heater.is_full(temperature_c):
            return f"{heater.id} is at {temperature_c:.1f} °C already, and its maximum is {heater.boost_c:g} °C"
        return None

    def _set_boost(self, name: str, until_s: float | None) -> None:
        heater = self._engine.heaters[name]
        state = heater.state_in(self._engine.tracker.last_known, self._clock.now())
        self._engine.amend_state(name, heater.with_boost(state, until_s))
