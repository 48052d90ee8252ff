"""Writes that wait for a disk that is full or read-only."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import count

from controller.journal.store import Store

Action = Callable[[Store], None]

ORDINARY = 500  # writes: most of a day, and some 10 MB for a home
VITAL = 5000  # writes: 13 hours of orders


class Backlog:
    """Keeps failed writes in order. Ordinary and vital ones each have a limit, past which their oldest is dropped."""

    def __init__(self) -> None:
        self._ordinary = deque[tuple[int, Action]](maxlen=ORDINARY)
        self._vital = deque[tuple[int, Action]](maxlen=VITAL)
        self._numbers = count()
        self.dropped = 0

    def add(self, action: Action, *, is_vital: bool) -> None:
        queue = self._vital if is_vital else self._ordinary
        if len(queue) == queue.maxlen:
            self.dropped += 1
        queue.append((next(self._numbers), action))

    def drain(self) -> Iterator[Action]:
        """Oldest first. A write is removed only when the next is asked for, so one that raises stays."""
        while waiting := [queue for queue in (self._ordinary, self._vital) if queue]:
            queue = min(waiting, key=lambda queue: queue[0][0])
            yield queue[0][1]
            queue.popleft()
