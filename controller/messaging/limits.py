"""How large, how deep and how frequent incoming messages may be. docs/mqtt.md states the figures."""

from dataclasses import dataclass

import numpy as np

MAX_BYTES = 65536
MAX_DEPTH = 32
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1


@dataclass(frozen=True, slots=True)
class Rate:
    """`count` at once, and as many again in the course of each `period_s`."""

    count: int
    period_s: float = 300.0


class Allowance:
    """What is left of a rate: a token bucket."""

    def __init__(self, rate: Rate) -> None:
        self._rate, self._left, self._at_s = rate, float(rate.count), 0.0

    def spend(self, monotonic_s: float) -> bool:
        earned = max(monotonic_s - self._at_s, 0.0) * self._rate.count / self._rate.period_s
        self._left, self._at_s = min(self._left + earned, self._rate.count), monotonic_s
        is_allowed = self._left >= 1
        self._left -= is_allowed
        return is_allowed


def excess(payload: bytes, max_bytes: int = MAX_BYTES) -> str | None:
    """Why a message is too large or too deep to be parsed at all."""
    if len(payload) > max_bytes:
        return f"the message is longer than {max_bytes} bytes"
    head = payload[:MAX_BYTES]  # what may be longer is parsed off the event loop, and has bounds of its own
    if head.count(b"[") + head.count(b"{") <= MAX_DEPTH or not head.lstrip().startswith((b"[", b"{")):
        return None
    outside_text = b"".join(head.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    depth = _STEP[np.frombuffer(outside_text, np.uint8)].cumsum(dtype=np.int32).max()
    return f"the message is nested more than {MAX_DEPTH} deep" if depth > MAX_DEPTH else None
