"""How large and how deep incoming messages may be. docs/reference/mqtt.md states the figures."""

import numpy as np

MAX_BYTES = 65536
MAX_DEPTH = 32
_STEP = np.zeros(256, np.int8)  # by byte: how it changes the depth
_STEP[list(b"[{")] = 1
_STEP[list(b"]}")] = -1


def excess(payload: bytes, max_bytes: int = MAX_BYTES) -> str | None:
    """Why a message is too large or too deep to be parsed at all."""
    if len(payload) > max_bytes:
        return f"the message is longer than {max_bytes} bytes"
    head = payload[:MAX_BYTES]  # what may be longer is parsed off the event loop, and has bounds of its own
    if head.count(b"[") + head.count(b"{") <= MAX_DEPTH or not head.lstrip().startswith((b"[", b"{")):
        return None
    # With the escapes removed, every second piece between quotes lies outside the strings.
    outside_text = b"".join(head.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"')[::2])
    depth = _STEP[np.frombuffer(outside_text, np.uint8)].cumsum(dtype=np.int32).max()
    return f"the message is nested more than {MAX_DEPTH} deep" if depth > MAX_DEPTH else None
