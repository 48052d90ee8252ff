"""Puts requests into frames, and works out which request each reply belongs to."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from pymodbus.framer import FramerRTU, FramerSocket

from drivers.failures import UnreachableError
from drivers.modbus.codec import RegisterRange, TableName
from drivers.modbus.pdu import BIT_TABLES, DECODER, EXCEPTION, Request, read_request

LONGEST_LATE_S = 60.0
"""After this, an unanswered request counts as lost. Otherwise a unit that ignores markers would be shut out."""

_TCP, _RTU = FramerSocket(DECODER), FramerRTU(DECODER)
_TCP_HEADER = 7
_LONGEST_RTU_FRAME = 256
_SHORTEST_RTU_FRAME = 5
_ANY_UNIT = (0, 255)


class Reply(NamedTuple):
    """One whole frame that has arrived, without its framing."""

    unit: int
    pdu: bytes
    is_answer: bool
    """Whether it can belong only to the latest request."""


class TcpFraming:
    """Modbus TCP, where every request has a transaction id, which its reply repeats."""

    overhead = _TCP_HEADER

    def __init__(self) -> None:
        self._buffer = b""
        self._transaction = 0
        self._unit = 0

    def restart(self) -> None:
        self._buffer = b""

    def frame(self, request: Request, now_s: float) -> bytes:
        self._transaction = self._transaction % 0xFFFF + 1
        self._unit = request.unit
        return _TCP.encode(request.pdu, request.unit, self._transaction)

    def markers(self, request: Request, now_s: float) -> Iterator[Request]:
        return iter(())

    def is_confusable(self, request: Request) -> bool:
        return False

    def replies(self, data: bytes) -> Iterator[Reply]:
        """Raises UnreachableError on garbage, because nothing marks where the next frame begins."""
        self._buffer += data
        while len(buffer := self._buffer) >= _TCP_HEADER:
            # The header has the transaction id, the protocol id 0, the size of what follows, and the unit.
            size, unit = int.from_bytes(buffer[4:6]), buffer[6]
            if buffer[2:4] != b"\0\0" or not 3 <= size <= 254:
                raise UnreachableError("does not speak Modbus TCP; check the port, or try rtu+tcp:// for a gateway")
            if len(buffer) < 6 + size:
                return
            self._buffer = buffer[6 + size :]
            # A gateway may put the latest id on another unit's late reply.
            is_ours = int.from_bytes(buffer[:2]) == self._transaction and self._unit in (unit, *_ANY_UNIT)
            yield Reply(unit, buffer[_TCP_HEADER : 6 + size], is_ours)


@dataclass(frozen=True, slots=True)
class _Pending:
    request: Request
    sent_s: float


class RtuFraming:
    """Modbus RTU, where a reply does not say which request it answers.

    A unit answers in order, so a reply ends the wait for all earlier requests to that unit. While a late reply
    could be mistaken for the next one, a marker is sent first: a read whose reply looks different. Once that is
    answered, the late reply has either arrived or been lost.
    """

    overhead = 3

    def __init__(self) -> None:
        self._buffer = b""
        self._latest: _Pending | None = None
        self._pending: dict[int, list[_Pending]] = defaultdict(list)
        self._answered: dict[int, dict[bytes, Request]] = defaultdict(dict)
        """For each unit, a read of each length that it has served. These make the best markers."""

    def restart(self) -> None:
        """Unanswered requests stay pending, because a gateway passes a late reply to whoever is connected by then."""
        self._buffer = b""

    def frame(self, request: Request, now_s: float) -> bytes:
        self._buffer = b""
        self._latest = _Pending(request, now_s)
        self._pending[request.unit].append(self._latest)
        return _RTU.encode(request.pdu, request.unit, 0)

    def markers(self, request: Request, now_s: float) -> Iterator[Request]:
        """What to ask before `request`. Each is chosen once the one before it has been answered."""
        if not (pending := self._pending[request.unit]):
            return
        pending[:] = [each for each in pending if now_s - each.sent_s < LONGEST_LATE_S]
        if request.span is None or not self.is_confusable(request):
            return
        choices = [*self._answered[request.unit].values(), *_reads_near(request.span)]
        choices = [choice for choice in choices if choice.reply_prefix != request.reply_prefix]
        # Refusals all look alike, so go on until nothing with this function code is pending.
        while choices and any(each.request.pdu[0] == request.pdu[0] for each in pending):
            choices.sort(key=lambda choice: sum(each.request.reply_prefix == choice.reply_prefix for each in pending))
            yield choices.pop(0)

    def is_confusable(self, request: Request) -> bool:
        """Whether a late reply could be mistaken for the one to `request`."""
        return any(each.request.reply_prefix == request.reply_prefix for each in self._pending[request.unit])

    def replies(self, data: bytes) -> Iterator[Reply]:
        """Finds frames by their CRC, among any noise. USB and TCP both lose the gaps that mark them on the wire."""
        buffer, start = self._buffer + data, 0
        while start + _SHORTEST_RTU_FRAME <= len(buffer):
            if buffer[start] in self._pending and (found := self._frame_at(buffer[start : start + _LONGEST_RTU_FRAME])):
                buffer, start = buffer[start + len(found) :], 0
                yield self._match(found[0], found[1:-2])
            else:
                start += 1
        self._buffer = buffer[-_LONGEST_RTU_FRAME:]

    def _frame_at(self, data: bytes) -> bytes | None:
        if not any(each.request.may_get(data[1:4]) for each in self._pending[data[0]]):
            return None
        size = _SHORTEST_RTU_FRAME if data[1] & EXCEPTION else DECODER.calculateRtuFrameSize(data)
        is_whole = _SHORTEST_RTU_FRAME <= size <= len(data)
        is_intact = is_whole and FramerRTU.check_CRC(data[: size - 2], int.from_bytes(data[size - 2 : size]))
        return data[:size] if is_intact else None

    def _match(self, unit: int, pdu: bytes) -> Reply:
        """Take the reply for that of the oldest pending request that it fits, and forget the requests up to there."""
        pending = self._pending[unit]
        index, oldest = next((index, each) for index, each in enumerate(pending) if each.request.may_get(pdu))
        del pending[: index + 1]
        if oldest.request.is_read and not pdu[0] & EXCEPTION:
            self._answered[unit][oldest.request.reply_prefix] = oldest.request
        return Reply(unit, pdu, oldest is self._latest)


def _reads_near(span: RegisterRange) -> list[Request]:
    """Candidates for a marker. The unit may well refuse them, and a refusal serves as well as data."""
    others: list[tuple[TableName, int]] = [("holding", 2), ("holding", 1), ("input", 2), ("input", 1)]
    if span.table in BIT_TABLES:
        others = [("coil", 1), ("discrete", 1), *others]
    others.sort(key=lambda other: other[0] != span.table)
    return [read_request(replace(span, table=table, count=count)) for table, count in others]
