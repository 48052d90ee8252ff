"""Keeps the series up to date while the daemon runs: from MQTT, from files that change, and from URLs."""

import asyncio
import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
import structlog

from controller.domain.clock import DAY_S, Clock, to_text
from controller.domain.rate_limit import Rate
from controller.journal.journal import Journal
from controller.runtime.mqtt.connection import BrokerConnection
from controller.runtime.mqtt.inbox import Route
from controller.series.download import MAX_BYTES, download
from controller.series.feed import DAYS_LOOKED_BACK, Feed
from controller.series.forecasts import Forecasts, Received
from controller.series.model import Steps
from controller.series.reader import parse_series
from controller.site.read_options import ReadOptions
from controller.wire.outbound import SeriesResponse
from drivers.common.errors import InputError
from drivers.common.tomlfile import suggest

log = structlog.get_logger()

_ALIASES = {"load_kw": "load", "outdoor_c": "outdoor", "carbon_g_per_kwh": "carbon"}
_WATCH_S = 5.0
_MIN_RETRY_S, _MAX_RETRY_S = 10.0, 900.0
_SAVED_AHEAD_S = 14 * DAY_S


class SeriesUpdater:
    """Puts new prices and forecasts into the engine's feeds, saves them, and calls for a plan if they differ."""

    def __init__(
        self,
        forecasts: Forecasts,
        clock: Clock,
        journal: Journal,
        connection: BrokerConnection,
        on_change: Callable[[], None],
    ) -> None:
        self._feeds, self._clock, self._journal, self._connection = forecasts.feeds, clock, journal, connection
        self._on_change = on_change
        rate = Rate(100 + len(self._feeds))
        self.route = Route("series/+", self._receive, self._answer, rate, max_bytes=MAX_BYTES, needs_plan=False)
        self._stamps = {name: _stamp(f.source.spec.file) for name, f in self._feeds.items() if f.source.spec.file}
        self._untried = {name for name, feed in self._feeds.items() if feed.source.spec.url}
        self.has_tried = asyncio.Event()
        """Set once every URL has had its first attempt."""
        self.faults: dict[str, str] = {}

    async def run(self) -> None:
        for name in self._stamps:  # so that what a file held survives its replacement and a restart
            self._save(name)
        if not self._untried:
            self.has_tried.set()
        async with asyncio.TaskGroup() as tasks:
            for name, feed in self._feeds.items():
                if feed.source.spec.file is not None:
                    tasks.create_task(self._watch(name, feed, feed.source.spec.file))
                elif feed.source.spec.url is not None:
                    tasks.create_task(self._fetch(name, feed))
        await asyncio.Event().wait()  # also with nothing to watch

    async def _receive(self, topic: str, payload: bytes) -> None:
        name = _name_in(topic)
        try:
            steps = await asyncio.to_thread(self._parse, name, payload)
        except InputError as error:
            self._answer(topic, payload, str(error))
        else:
            self._take(name, steps, "mqtt")
            self._answer(topic, payload, None)

    def _answer(self, topic: str, _payload: bytes, reason: str | None) -> None:
        if reason:
            log.warning("series_rejected", series=_name_in(topic), reason=reason)
        response = SeriesResponse(status="rejected" if reason else "accepted", reason=reason)
        self._connection.send(f"series/{_name_in(topic)}/response", response.to_json())

    def _parse(self, name: str, payload: bytes) -> Steps:
        if name not in self._feeds:
            raise InputError(f"there is no such series; {suggest(name, self._feeds)}")
        source = self._feeds[name].source
        # The keys that describe a file or a URL say nothing about a message.
        options = source.spec if source.spec.mqtt else ReadOptions()
        return source.steps_of(parse_series(payload, f"series/{name}", options, source.site.site.timezone))

    async def _watch(self, name: str, feed: Feed, path: Path) -> None:
        seen = self._stamps[name]
        while True:
            await self._clock.sleep(_WATCH_S)
            before, seen = seen, _stamp(path)
            if seen == before and seen != self._stamps[name]:  # it has changed, and is no longer being written
                self._stamps[name] = seen
                await self._load(name, feed.source.record, "file")

    async def _fetch(self, name: str, feed: Feed) -> None:
        retry_s = _MIN_RETRY_S
        refresh_s = 60 * feed.source.spec.refresh_minutes
        while True:
            is_loaded = await self._load(name, lambda: download(feed.source, self._clock.now()), "url")
            self._untried.discard(name)
            if not self._untried:
                self.has_tried.set()
            await self._clock.sleep(refresh_s if is_loaded else min(retry_s, refresh_s))
            retry_s = _MIN_RETRY_S if is_loaded else min(2 * retry_s, _MAX_RETRY_S)

    async def _load(self, name: str, read: Callable[[], Steps], origin: str) -> bool:
        try:
            steps = await asyncio.to_thread(read)
        except InputError as error:
            if self.faults.get(name) != str(error):
                log.warning("series_failed", series=name, error=str(error))
            self.faults[name] = str(error)
            return False
        self.faults.pop(name, None)
        self._take(name, steps, origin)
        return True

    def _take(self, name: str, steps: Steps, origin: str) -> None:
        feed, now_s = self._feeds[name], self._clock.now()
        ahead_s = np.arange(now_s, now_s + 2 * DAY_S, 300.0)
        before = feed.record.mean(ahead_s)
        feed.receive(steps, now_s)
        self._save(name)
        if not np.allclose(before, feed.record.mean(ahead_s), equal_nan=True):
            log.info("series_updated", series=name, origin=origin, until=to_text(steps.edges_s[-1]))
            self._on_change()

    def _save(self, name: str) -> None:
        now_s = self._clock.now()
        kept = self._feeds[name].record.between(now_s - (DAYS_LOOKED_BACK + 1) * DAY_S, now_s + _SAVED_AHEAD_S)
        received = Received(now_s, self._feeds[name].source.fingerprint, kept)
        self._journal.write(lambda store: store.save_series(name, received))


def _name_in(topic: str) -> str:
    name = topic.removeprefix("series/")
    return _ALIASES.get(name, name)


def _stamp(path: Path) -> tuple[float, int, int]:
    """Differs once the file has been written to or replaced."""
    try:
        status = path.stat()
    except OSError:
        return -math.inf, 0, 0
    return status.st_mtime, status.st_size, status.st_ino
