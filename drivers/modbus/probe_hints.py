"""Tells why a register may read as nonsense, by trying the usual mistakes on its words."""

import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

from drivers.findings import RawPoint
from drivers.kinds import KINDS
from drivers.modbus.codec import Register, TypeName, Value, Words
from drivers.modbus.device import ModbusDevice

_OVERLOAD = 2.0
"""Times its rating. A rating in the site file may be a limit that the owner chose."""
_LARGEST_METER_KW = 2000.0
_RANGES = {
    "soc": (0.0, 1.0),
    "frequency_hz": (45.0, 65.0),
    "setpoint_c": (8.0, 90.0),
    "import_kwh": (0.0, 1e9),
    "export_kwh": (0.0, 1e9),
}
_MAX_THEORIES = 3


@dataclass(frozen=True, slots=True)
class Sample:
    """One point as it came over the wire, before the driver judged or corrected it."""

    point: str
    field: str | None
    """Of the reading, where the point gives one."""
    register: Register
    words: Words | None
    """None where the device refused to give them."""
    value: Value
    exponent: int | None = None
    """Its SunSpec scale factor."""

    def as_raw_point(self) -> RawPoint:
        span, type_name = self.register.span, self.register.codec.type
        columns = {
            "unit": str(span.unit),
            "register": f"{span.table} {span.address}",
            "type": type_name if self.exponent is None else f"{type_name} × 10^{self.exponent}",
            "raw words": " ".join(f"{word:04X}" for word in self.words or ()) or "refused",
        }
        place = {"unit": span.unit, "table": span.table, "address": span.address, "type": type_name}
        found = {"field": self.field, "words": self.words, "scale_factor": self.exponent, "value": self.value}
        details = place | {key: value for key, value in found.items() if value is not None}
        return RawPoint(self.point, self.field, self.value, columns, details)


Fetch = Callable[[Sample, Register], Awaitable[Sample]]
"""The same point, read another way."""


@dataclass(frozen=True, slots=True)
class _Theory:
    question: str
    mend: str
    change: Callable[[Sample], Register]


def is_suspect(device: ModbusDevice, sample: Sample, meter_kw: float | None = None) -> bool:
    """`meter_kw` is the most that the connection can carry, where that is known."""
    if sample.words is None:
        return True
    if not isinstance(sample.value, float):
        return False
    # Half of a float in the wrong place often leaves a number too small to be a measurement.
    is_dust = sample.register.codec.type.startswith("float") and not sample.value and _is_set(sample.words)
    low, high = _range(device, sample.field, meter_kw)
    is_off = sample.field == "frequency_hz" and not any(sample.words)  # there is no grid
    return is_dust or not (is_off or low <= sample.value <= high)


async def explain(device: ModbusDevice, samples: Sequence[Sample], fetch: Fetch, meter_kw: float | None) -> list[str]:
    """Hints, and none unless a value is implausible as it stands."""
    numbers = [each for each in samples if _range(device, each.field, meter_kw)[1] < math.inf]
    suspects = [each for each in numbers if is_suspect(device, each, meter_kw)]
    if not suspects:
        return []
    scored = []
    for theory in _theories(device):
        mended, broken = [], 0
        for sample in numbers:
            if (register := theory.change(sample)) == sample.register:
                continue
            other = await fetch(sample, register)
            is_good = other.value is not None and not is_suspect(device, other, meter_kw)
            if sample not in suspects:
                broken += sample.value is not None and not is_good
            elif is_good and other.value:  # zeros are everywhere, and prove nothing
                mended.append((sample, other))
        if mended:
            scored.append((len(mended) - broken / len(numbers), theory, mended))
    hints: list[str] = []
    explained: set[str] = set()
    for score, theory, mended in scored:
        if score == max(each[0] for each in scored) and len(hints) < _MAX_THEORIES:
            values = "; ".join(f"{now.field} {_shown(now)} would be {_shown(then)}" for now, then in mended)
            hints.append(f"{theory.question} {values}. If so, {theory.mend}")
            explained |= {now.point for now, _ in mended}
    for sample in suspects:
        if sample.point not in explained and sample.value:
            check = "its rating in the site file" if sample.field == "power_kw" else "the model"
            hints.append(f"{sample.field} {_shown(sample)} is implausible; check the profile, and {check}")
    return hints


def _is_set(words: Words) -> bool:
    return sorted(filter(None, words)) not in ([], [0x8000])  # minus zero is zero


def _shown(sample: Sample) -> str:
    return "(refused)" if sample.words is None else f"{sample.value:.6g}"


def _range(device: ModbusDevice, field: str | None, meter_kw: float | None) -> tuple[float, float]:
    if field == "power_kw":
        rated_kw = device.rated_kw if meter_kw is None else meter_kw
        max_kw = _OVERLOAD * rated_kw + 22 if rated_kw else _LARGEST_METER_KW
        return -max_kw, max_kw
    if field == "temperature_c":
        return KINDS[device.profile.kind].usual_temperature_c
    return _RANGES.get(field or "", (-math.inf, math.inf))


def _theories(device: ModbusDevice) -> Iterator[_Theory]:
    file, options = device.profile.file, device.profile.with_defaults(device.options)
    for key, option in file.options.items():
        points = {name for name, point in file.points.items() if point.scale == key}
        for choice in option.choices if points else []:
            mend = f"set options = {{ {key} = {choice:g} }}"
            yield _Theory("wrong scale?", mend, _rescaled(points, choice / options[key]))
    if file.uses_sunspec:
        return  # the standard fixes the layout, and discovery finds the addresses
    order = "high_first" if file.modbus.word_order == "low_first" else "low_first"
    words, swap = f'word_order = "{order}"', f"swap_bytes = {str(not file.modbus.swap_bytes).lower()}"
    for question, keys, flips in (
        ("wrong word order?", words, (True, False)),
        ("wrong byte order?", swap, (False, True)),
        ("wrong word and byte order?", f"{words} and {swap}", (True, True)),
    ):
        if flips == (True, True) and all(point.size == 1 for point in file.points.values()):
            continue
        yield _Theory(question, f"change it in the device, or set {keys} in the profile", _reordered(*flips))
    yield _Theory("wrong type?", "make it signed in the profile (int, not uint)", _signed)
    yield _Theory("wrong table?", 'swap "holding" and "input" in the profile', _in_other_table)
    for step, mend in ((-1, "take 1 from the address: many manuals count from 1"), (1, "add 1 to the address")):
        yield _Theory("address off by one?", mend, _moved(step))


def _rescaled(points: set[str], ratio: float) -> Callable[[Sample], Register]:
    def change(sample: Sample) -> Register:
        codec = sample.register.codec
        return replace(
            sample.register, codec=replace(codec, scale=codec.scale * (ratio if sample.point in points else 1))
        )

    return change


def _reordered(flips_words: bool, flips_bytes: bool) -> Callable[[Sample], Register]:
    def change(sample: Sample) -> Register:
        codec = sample.register.codec
        low_word_first = codec.low_word_first != (flips_words and codec.size > 1)
        other = replace(codec, low_word_first=low_word_first, swap_bytes=codec.swap_bytes != flips_bytes)
        return replace(sample.register, codec=other)

    return change


def _signed(sample: Sample) -> Register:
    codec = sample.register.codec
    return replace(sample.register, codec=replace(codec, type=cast(TypeName, codec.type.removeprefix("u"))))


def _in_other_table(sample: Sample) -> Register:
    span = sample.register.span
    if sample.words is not None or span.table not in ("holding", "input"):
        return sample.register
    return replace(sample.register, span=replace(span, table="input" if span.table == "holding" else "holding"))


def _moved(step: int) -> Callable[[Sample], Register]:
    def change(sample: Sample) -> Register:
        span = replace(sample.register.span, address=sample.register.span.address + step)
        return replace(sample.register, span=span) if span.address >= 0 and span.end <= 0x10000 else sample.register

    return change
