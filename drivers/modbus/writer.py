"""Turns steps into register words and sends them. Every write to a device passes through here."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import structlog

from drivers.failures import CommandError
from drivers.modbus.codec import Codec, Read, Register, Value, Words
from drivers.modbus.connection import Connection
from drivers.modbus.layout import Layout
from drivers.modbus.logic import Logic
from drivers.modbus.memory import DeviceMemory
from drivers.modbus.refusal import RefusedError
from drivers.modbus.schema import SAVED, Control, ProfileFile, Step, is_met

log = structlog.get_logger()

_SCALE_FACTOR = Codec("int16", 1, not_available=frozenset([0x8000]))


@dataclass(frozen=True, slots=True)
class Write:
    """One step of a profile, encoded for one device."""

    step: Step
    words: Words
    value: Value
    """What the words stand for, after rounding."""


WriteGroup = tuple[Write, ...]
"""Writes to consecutive registers, which are sent as one."""


class Writer:
    """Encodes and sends one device's writes, spares its flash memory, and only logs them in a dry run."""

    layout: Layout

    def __init__(
        self,
        device_id: str,
        file: ProfileFile,
        logic: Logic,
        connection: Connection,
        memory: DeviceMemory,
        dry_run: bool,
    ) -> None:
        self.settings: dict[str, Value] = {}
        """Scale factors, and the points that the logic needs."""
        self.is_dry = dry_run
        self.connection = connection
        self._device_id = device_id
        self._file = file
        self._logic = logic
        self._memory = memory
        self._fixed = {"watchdog_s": file.watchdog_s, "rated_kw": logic.rated_kw, **logic.options}
        self._logged: dict[str, Words] = {}
        """In a dry run, what the device would hold by now."""

    async def read_settings(self, control: Control, read: Read) -> None:
        written = self.layout.named(step.point for step in control.steps)
        factors = [(f"{name} factor", Register(r.scale_factor, _SCALE_FACTOR)) for name, r in written if r.scale_factor]
        self.settings = await self.layout.reader(factors + self.layout.named(self._logic.needs_settings)).read(read)

    async def shown(self, names: Iterable[str]) -> dict[str, Value]:
        """What the device shows for points that we write. Nothing, if it refuses to tell."""
        places = [(name, r) for name in names for r in self.layout.registers[self._file.points[name].shown_by or name]]
        try:
            return await self.layout.reader(places).read(self.connection.read)
        except RefusedError as error:
            if not error.is_unmapped:
                raise
            return {}

    def exponent(self, name: str) -> int | None:
        """A point's power of ten. None where it cannot be written, because it or its scale factor is absent."""
        if not self.layout.registers[name]:
            return None
        factor = self.settings.get(f"{name} factor", 0.0)
        return int(factor) if isinstance(factor, float) and abs(factor) <= 10 else None

    def encode(self, steps: Sequence[Step], inputs: Mapping[str, Value]) -> list[WriteGroup]:
        """Encode every step before any is sent, so that a bad value cannot leave half a command in force."""
        inputs = {**self._fixed, **inputs}
        requests: list[WriteGroup] = []
        for step in steps:
            if not is_met(step.when, inputs) or (step.optional and self.exponent(step.point) is None):
                continue
            if step.input != SAVED:
                words = self.words(step, inputs.get(step.input) if step.input else step.value)
            elif step.point in self._memory.saved and self.layout.registers[step.point]:
                words = self._memory.saved[step.point]
            else:
                continue
            codec = self.layout.registers[step.point][0].codec
            write = Write(step, words, codec.decode(words, self.exponent(step.point) or 0))
            if requests and requests[-1][-1].step.with_next:
                requests[-1] += (write,)
            else:
                requests.append((write,))
        return requests

    def words(self, step: Step, value: Value) -> Words:
        number = self._file.points[step.point].codes.get(value) if isinstance(value, str) else value
        if number is None:
            raise CommandError(f"the command has no {step.input} that this device takes")
        if (exponent := self.exponent(step.point)) is None:
            raise CommandError(f"the device reports no scale factor for {step.point}")
        try:
            return self.layout.registers[step.point][0].codec.encode(number, exponent)
        except ValueError as error:
            raise CommandError(f"{step.input or step.point} was not written: {error}") from None

    async def current_words(self, step: Step) -> Words | None:
        """The words that would put a point back as it is now. None where the device does not say."""
        if not (registers := self.layout.registers[step.point]):
            return None
        if self._file.points[step.point].shown_by:
            value = (await self.shown([step.point])).get(step.point)
            return None if value is None else self.words(step, value)
        try:
            words = tuple(await self.connection.read(registers[0].span))
        except RefusedError as error:
            if step.optional and error.is_unmapped:
                return None
            raise
        return None if registers[0].codec.decode(words) is None else words

    async def check_flash_budget(self, requests: Iterable[WriteGroup], control: Control, now_s: float) -> None:
        """Raises CommandError if they would overspend a flash register's budget, less the write that releases it."""
        for write in (request[0] for request in requests):
            name, point = write.step.point, self._file.points[write.step.point]
            if not point.flash:
                continue
            budget = point.writes_per_day
            if budget > 1 and any(step.point == name for step in control.release):
                budget -= 1
            is_spent = len(self._memory.history.of(f"flash {name}", now_s)) >= budget
            if is_spent and await self.current_words(write.step) != write.words:
                raise CommandError(
                    f"{name} is stored in flash and has used its {point.writes_per_day} writes a day; "
                    "control resumes as they age"
                )

    async def send(self, request: WriteGroup, now_s: float) -> bool:
        """Returns False where the device has refused an optional step."""
        step = request[0].step
        words = tuple(word for write in request for word in write.words)
        span = replace(self.layout.registers[step.point][0].span, count=len(words))
        if self._file.points[step.point].flash:
            if (self._logged.get(step.point) or await self.current_words(step)) == words:
                return True
            # Counted first, or a crash loop would write for free.
            self._memory.history.add(f"flash {step.point}", now_s)
            await self._memory.persist()
        if self.is_dry:
            if self._logged.get(step.point) != words:
                self._logged[step.point] = words
                values = {write.step.point: write.value for write in request}
                place = {"unit": span.unit, "table": span.table, "address": span.address}
                log.info("dry_run_write", device=self._device_id, values=values, words=list(words), **place)
            return True
        try:
            await self.connection.write(span, words, self._file.modbus.write_function)
        except RefusedError:
            if not step.optional:
                raise
            return False
        return True
