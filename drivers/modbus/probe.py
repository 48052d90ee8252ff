"""Reads devices once through their real drivers, and keeps the words that came over the wire. Never writes."""

import asyncio
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from drivers.failures import DeviceError, UnreachableError
from drivers.findings import Finding
from drivers.modbus.bus import by_bus, connection_for
from drivers.modbus.codec import Register, RegisterRange, Words, exponent_of
from drivers.modbus.connection import Connection
from drivers.modbus.device import ModbusDevice, layout_of, unit_of
from drivers.modbus.driver import Driver
from drivers.modbus.logic import LOGIC
from drivers.modbus.probe_hints import Sample, explain, is_suspect
from drivers.modbus.probe_units import UnitSearch
from drivers.modbus.refusal import RefusedError
from drivers.modbus.sunspec import Discovery
from drivers.signals import Timer

# Some devices ignore a connection's first request, and SunSpec's discovery tries one of three bases each time.
_ATTEMPTS = 2
_SUNSPEC_ATTEMPTS = 3


class _Recorder:
    """One device's replies, so that what is shown is what its driver decoded."""

    def __init__(self, connection: Connection) -> None:
        self.replies: list[tuple[RegisterRange, Words]] = []
        self.silent_unit: int | None = None
        """Set while the last request is unanswered."""
        self._connection = connection

    async def record(self, span: RegisterRange) -> Words:
        self.silent_unit = None
        try:
            words = tuple(await self._connection.read(span))
        except UnreachableError:
            self.silent_unit = span.unit
            raise
        self.replies.append((span, words))
        return words

    async def replay(self, span: RegisterRange) -> Words:
        """Asks the device only for what it has not given yet."""
        for block, words in reversed(self.replies):
            if block.contains(span):
                return words[span.address - block.address : span.end - block.address]
        return await self.record(span)

    async def sample(self, point: str, field: str | None, register: Register) -> Sample:
        try:
            words = await self.replay(register.span)
            exponent = exponent_of((await self.replay(register.scale_factor))[0]) if register.scale_factor else 0
        except RefusedError:
            return Sample(point, field, register, None, None)
        value = None if exponent is None else register.codec.decode(words, exponent)
        return Sample(point, field, register, words, value, exponent if register.scale_factor else None)


async def probe(
    devices: Sequence[ModbusDevice], wanted: Collection[str], timer: Timer, meter_kw: Mapping[str, float]
) -> dict[str, Finding]:
    """Read the `wanted` ones, every bus at once. `meter_kw` has the limits of the meters' connections, where known."""
    findings: dict[str, Finding] = {}
    for found in await asyncio.gather(*(_probe_bus(bus, wanted, timer, meter_kw) for bus in by_bus(devices))):
        findings |= found
    return findings


async def _probe_bus(
    bus: Sequence[ModbusDevice], wanted: Collection[str], timer: Timer, meter_kw: Mapping[str, float]
) -> dict[str, Finding]:
    devices = [device for device in bus if device.id in wanted]
    if not devices:
        return {}
    connection = connection_for(bus)
    try:
        await connection.open()
    except DeviceError as error:
        return {device.id: Finding(error=str(error)) for device in devices}
    recorders = {device.id: _Recorder(connection) for device in devices}
    try:
        # Readings come first, so that they are close enough in time to be compared.
        findings = {device.id: await _poll(device, connection, recorders[device.id], timer) for device in devices}
        silent_units = {
            name: recorder.silent_unit for name, recorder in recorders.items() if recorder.silent_unit is not None
        }
        for device in devices:
            if device.id not in silent_units:
                with suppress(DeviceError):  # the finding has the driver's own error, if there was one
                    await _examine(device, findings[device.id], recorders[device.id], meter_kw.get(device.id))
    finally:
        connection.close()
    search = UnitSearch(bus, timer)
    for device in devices:
        finding = findings[device.id]
        unit = silent_units.get(device.id, unit_of(device))
        has_answered = any(span.unit == unit for span, _ in recorders[device.id].replies)
        if finding.error and not has_answered:
            finding.hints.append(await search.hint(device, unit))
    return findings


async def _poll(device: ModbusDevice, connection: Connection, recorder: _Recorder, timer: Timer) -> Finding:
    driver = Driver(device, connection, timer, lifetime_s=0.0, dry_run=True)
    finding = Finding()
    for _ in range(_SUNSPEC_ATTEMPTS if device.profile.file.uses_sunspec else _ATTEMPTS):
        try:
            if not connection.is_open:
                await connection.open()
            reading = await driver.poll(recorder.record)
            return Finding(reading, is_estimate=device.profile.traits.estimates_power and reading.power_kw is not None)
        except DeviceError as error:
            finding.error = str(error)
            if not isinstance(error, UnreachableError):
                break
            driver.mark_lost()
    return finding


async def _examine(device: ModbusDevice, finding: Finding, recorder: _Recorder, meter_kw: float | None) -> None:
    """Add each point's raw value to the finding, with hints for those that are implausible."""
    file = device.profile.file
    models = await _models(unit_of(device), recorder) if file.uses_sunspec else {}
    layout = layout_of(device, models)
    fields: dict[str, str | None] = {name: key for key, name in file.read.items()}
    others = [*LOGIC[file.logic].needs_points, file.power_state, *(fault.point for fault in file.faults)]
    others += file.phases.currents if file.phases else []
    fields |= {name: None for name in others if name and name not in fields}
    await layout.narrow(fields, recorder.replay)
    samples = []
    for name, gives in fields.items():
        for register in layout.registers[name][:1]:
            sample = await recorder.sample(name, gives, register)
            if sample.words is not None or not (file.points[name].optional or finding.reading):
                samples.append(sample)
                finding.points.append(sample.as_raw_point())
    finding.doubted = {each.field for each in samples if each.field and is_suspect(device, each, meter_kw)}

    async def fetch(sample: Sample, register: Register) -> Sample:
        try:
            return await recorder.sample(sample.point, sample.field, register)
        except DeviceError:  # some devices meet a wrong address with silence
            return replace(sample, register=register, words=None, value=None)

    finding.hints += await explain(device, samples, fetch, meter_kw)


async def _models(unit: int, recorder: _Recorder) -> dict[int, RegisterRange]:
    """The SunSpec models that the driver found, from the recorded replies alone."""

    async def recorded(span: RegisterRange) -> Words:
        if not any(block == span for block, _ in recorder.replies):
            raise RefusedError("a read", 2)  # illegal address
        return await recorder.replay(span)

    return await Discovery(unit).walk(recorded)
