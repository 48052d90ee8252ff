"""Tells from its bytes whether a document may be a live order. Parsing each one of a flood would take too long."""

import re

from controller.domain.clock import HOUR_S, Clock, to_text
from controller.wire.cim.reading import ACTIVATION

_END = re.compile(rb"end>\s{0,40}(\d{4}-\d\d-\d\dT\d\d:\d\d)")
_TAIL_BYTES = 1024
_REMEMBERED = 1000


class Prefilter:
    """Sets the order of work. A low-priority document is still read and answered, unless there is a flood of them."""

    def __init__(self, party: str | None, clock: Clock) -> None:
        self._party, self._clock = party, clock
        self._seen: dict[int, None] = {}

    def is_low_priority(self, _topic: str, payload: bytes) -> bool:
        """True for a document that is no activation for this party, ended over an hour ago, or is a repeat."""
        text = payload.replace(b"\0", b"")  # which makes ASCII of UTF-16 and UTF-32
        if not self._party or self._party.encode() not in text or ACTIVATION.encode() not in text[-_TAIL_BYTES:]:
            return True
        ends = _END.findall(text)
        if (ends and max(ends).decode() < to_text(self._clock.now() - HOUR_S)) or hash(payload) in self._seen:
            return True
        self._seen[hash(payload)] = None
        if len(self._seen) > _REMEMBERED:
            del self._seen[next(iter(self._seen))]
        return False
