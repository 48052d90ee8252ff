"""Keeps incoming messages in the journal from their acknowledgement until their answer."""

import asyncio
import hashlib
import math
from collections.abc import Callable
from functools import partial

from controller.domain.clock import Clock
from controller.journal.journal import Journal
from controller.journal.store import Store
from controller.runtime.mqtt.inbox import Receipt

_MAX_HELD = 10  # Mosquitto sends no more once 20 are unacknowledged, and further cancellations must get through


class JournalSpool:
    """The inbox's `Spool`. It saves what has gathered in one write, so that an order waits behind no more than that."""

    def __init__(self, journal: Journal, clock: Clock) -> None:
        self._journal, self._clock = journal, clock
        self._has_work = asyncio.Event()
        self._unsaved: dict[str, tuple[str, bytes]] = {}
        self._unacknowledged: dict[str, Receipt] = {}
        self._held = 0

    def restore(self, receive: Callable[[str, bytes], None]) -> None:
        """Hands on what an earlier run left unanswered. What needs no answer any more is removed."""
        for key, topic, payload in self._journal.restored.spooled:
            receive(topic, payload)
            if key not in self._unsaved:
                self._journal.write(partial(Store.unspool, key=key))

    def keep(self, topic: str, payload: bytes, receipt: Receipt) -> Callable[[], None]:
        """Acknowledges the message once it is saved. Returns what to call when it has been answered."""
        key = hashlib.sha256(topic.encode() + b"\0" + payload).hexdigest()
        if same := self._unacknowledged.get(key):
            same.at_once()
        self._unsaved[key] = topic, payload
        self._unacknowledged[key] = receipt
        self._has_work.set()
        return partial(self._forget, key)

    def after_saving(self, acknowledge: Callable[[], object]) -> None:
        """A cancellation holds even if the disk fails. Until it is saved, the broker must keep its copy."""
        if self._journal.fault is None or self._held >= _MAX_HELD:
            acknowledge()
            return

        def release() -> None:
            self._held -= 1
            acknowledge()

        def when_saved(_store: Store) -> None:  # in the journal's thread, after all earlier writes
            loop.call_soon_threadsafe(release)

        loop = asyncio.get_running_loop()
        self._held += 1
        self._journal.write(when_saved, is_vital=True)

    def _forget(self, key: str) -> None:
        self._unsaved.pop(key, None)
        self._journal.write(partial(Store.unspool, key=key), is_vital=True)
        if receipt := self._unacknowledged.pop(key, None):
            receipt.after_answers()

    async def run(self) -> None:
        while True:
            await self._clock.wait(self._has_work, math.inf)
            self._has_work.clear()
            batch, self._unsaved = self._unsaved, {}
            if batch and await self._journal.written(partial(Store.spool, messages=batch)):
                for key in [key for key in batch if key in self._unacknowledged]:
                    self._unacknowledged.pop(key).at_once()
