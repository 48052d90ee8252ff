"""Applies the retention rules in the daemon: at most one small step a tick, on the journal's thread."""

from collections import deque
from concurrent.futures import Future
from functools import partial

from controller.domain.clock import HOUR_S, Clock
from controller.journal.journal import Journal
from controller.journal.retention import Deletion, deletions
from controller.journal.store import Store
from controller.site.model import Site

_FIRST_S = 600.0  # by then the clock has usually been set
_EVERY_S = 12 * HOUR_S
_STATEMENTS_PER_STEP = 50  # that find nothing to delete


class Pruner:
    """Deletes expired rows. SQLite uses the freed pages again, so the file stops growing and is never rewritten."""

    def __init__(self, site: Site, journal: Journal, clock: Clock) -> None:
        self._site, self._journal, self._clock = site, journal, clock
        self._due_s = clock.monotonic() + _FIRST_S
        self._pending = deque[Deletion]()
        self._step: Future[bool] | None = None

    def after_tick(self) -> None:
        if self._step and not self._step.done():
            return
        if self._clock.monotonic() >= self._due_s:
            self._due_s = self._clock.monotonic() + _EVERY_S
            self._step = self._journal.try_once(partial(self._list_deletions, now_s=self._clock.now()))
        elif self._pending and not self._journal.fault:
            self._step = self._journal.try_once(self._delete_some)

    def _list_deletions(self, store: Store, now_s: float) -> None:
        self._pending = deque(
            deletions(store.db, self._site.journal, now_s, self._site.site.timezone, self._is_settled)
        )

    def _is_settled(self, month: str) -> bool:
        return (self._journal.path.parent / "settlements" / self._site.site.id / month / "settlement.json").exists()

    def _delete_some(self, store: Store) -> None:
        for _ in range(min(_STATEMENTS_PER_STEP, len(self._pending))):
            with store.db:
                if store.db.execute(*self._pending[0]).rowcount:
                    return
            self._pending.popleft()
