"""Writes that wait for a disk that is full or read-only."""

from collections import deque
from collections.abc import Callable
from itertools import count

from controller.journal.store import Store

Action = Callable[[Store], None]

ORDINARY = 500  # most of a day, and some 10 MB for a home
VITAL = 5000  # 13 hours of orders


class Backlog:
    """In the order they came. Past its limit, each kind loses its oldest."""

    def __init__(self) -> None:
        self._queues = deque[tuple[int, Action]](maxlen=ORDINARY), deque[tuple[int, Action]](maxlen=VITAL)
        self._numbers = count()
        self.dropped = 0

    def add(self, action: Action, *, is_vital: bool) -> None:
        queue = self._queues[is_vital]
        self.dropped += len(queue) == queue.maxlen
        queue.append((next(self._numbers), action))

    def oldest(self) -> Action | None:
        return self._next_queue()[0][1] if any(self._queues) else None

    def remove_oldest(self) -> None:
        self._next_queue().popleft()

    def _next_queue(self) -> deque[tuple[int, Action]]:
        return min(filter(None, self._queues), key=lambda queue: queue[0][0])
