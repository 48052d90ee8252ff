"""Reads many values in as few requests as a device allows."""

from collections.abc import Iterable, Sequence

from drivers.modbus.codec import Read, Register, RegisterRange, Value, exponent_of
from drivers.modbus.refusal import RefusedError

_Place = tuple[int, slice]
"""Which reply holds a span, and where in it."""


class BlockReader:
    """Reads a fixed set of named registers, with requests that it plans once.

    Where registers share a name, the first that has a value counts.
    """

    def __init__(self, registers: Iterable[tuple[str, Register]], max_read: int, max_gap: int) -> None:
        self._registers = list(registers)
        self._max_read = max_read
        self._plan(max_gap)

    async def read(self, read: Read) -> dict[str, Value]:
        try:
            replies = [await read(block) for block in self.blocks]
        except RefusedError as error:
            # Firmware differs in which unused addresses it lets a read run over.
            if not error.is_unmapped or not self._max_gap:
                raise
            self._plan(max_gap=0)
            return await self.read(read)
        values: dict[str, Value] = {}
        for name, codec, (block, words), factor in self._decoders:
            if values.get(name) is None:
                exponent = exponent_of(replies[factor[0]][factor[1].start]) if factor else 0
                values[name] = None if exponent is None else codec.decode(replies[block][words], exponent)
        return values

    def _plan(self, max_gap: int) -> None:
        self._max_gap = max_gap
        pieces = [self._pieces(register) for _, register in self._registers]
        self.blocks = _merge([span for spans in pieces for span in spans], self._max_read, max_gap)
        self._decoders = [
            (
                name,
                register.codec,
                self._place(register.span, spans[0]),
                self._place(register.scale_factor, spans[-1]) if register.scale_factor else None,
            )
            for (name, register), spans in zip(self._registers, pieces, strict=True)
        ]

    def _pieces(self, register: Register) -> list[RegisterRange]:
        """A value stays with its scale factor, because some devices change both between two requests."""
        if register.scale_factor is None:
            return [register.span]
        both = _join(register.span, register.scale_factor)
        return [both] if both.count <= self._max_read else [register.span, register.scale_factor]

    def _place(self, span: RegisterRange, piece: RegisterRange) -> _Place:
        index = next(index for index, block in enumerate(self.blocks) if block.contains(piece))
        start = span.address - self.blocks[index].address
        return index, slice(start, start + span.count)


def _merge(spans: Sequence[RegisterRange], max_read: int, max_gap: int) -> list[RegisterRange]:
    blocks: list[RegisterRange] = []
    for span in sorted(spans, key=lambda span: (span.unit, span.table, span.address)):
        for index, block in enumerate(blocks):
            joined = _join(block, span)
            if block.shares_table(span) and joined.count <= max_read and span.address - block.end <= max_gap:
                blocks[index] = joined
                break
        else:
            blocks.append(span)
    return blocks


def _join(one: RegisterRange, other: RegisterRange) -> RegisterRange:
    address = min(one.address, other.address)
    return RegisterRange(one.unit, one.table, address, max(one.end, other.end) - address)
