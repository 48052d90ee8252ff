"""Tells why a register may read as nonsense, by trying the usual mistakes on its words."""

import math
from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from drivers.findings import RawPoint
from drivers.kinds import KINDS
from drivers.modbus.codec import Register, Value, Words
from drivers.modbus.device import ModbusDevice

_OVERLOAD = 2.0
"""Times its rating. A rating in the site file may be a limit that the owner chose."""
_MARGIN_KW = 22
_LARGEST_METER_KW = 2000.0
_RANGES = {
    "soc": (0.0, 1.0),
    "frequency_hz": (45.0, 65.0),
    "setpoint_c": (8.0, 90.0),
    "import_kwh": (0.0, 1e9),
    "export_kwh": (0.0, 1e9),
}
_MAX_GUESSES = 3


@dataclass(frozen=True, slots=True)
class Sample:
    """One point as it came over the wire, before the driver checked or corrected it."""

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
class _Mistake:
    question: str
    advice: str
    undo: Callable[[Sample], Register]
    """How the point would be read without this mistake."""


def is_suspect(device: ModbusDevice, sample: Sample, meter_kw: float | None) -> bool:
    """Whether it was refused or is implausible. `meter_kw` is the most that a meter can carry, where known."""
    if sample.words is None:
        return True
    if not isinstance(sample.value, float):
        return False
    # Half of a float in the wrong place often leaves a number too small to be a measurement.
    is_vanishing = sample.register.codec.type.startswith("float") and not sample.value and _is_set(sample.words)
    low, high = _range(device, sample.field, meter_kw)
    is_off = sample.field == "frequency_hz" and not any(sample.words)  # there is no grid
    return is_vanishing or not (is_off or low <= sample.value <= high)


async def explain(device: ModbusDevice, samples: Sequence[Sample], fetch: Fetch, meter_kw: float | None) -> list[str]:
    """Hints, and none unless a value is implausible as it stands."""
    numbers = [each for each in samples if _range(device, each.field, meter_kw)[1] < math.inf]
    suspects = [each for each in numbers if is_suspect(device, each, meter_kw)]
    if not suspects:
        return []
    scored = []
    for mistake in _usual_mistakes(device):
        corrected = []
        broken = 0
        for sample in numbers:
            if (register := mistake.undo(sample)) == sample.register:
                continue
            other = await fetch(sample, register)
            is_good = other.value is not None and not is_suspect(device, other, meter_kw)
            if sample in suspects:
                if is_good and other.value:  # zeros are everywhere, and prove nothing
                    corrected.append((sample, other))
            elif sample.value is not None and not is_good:
                broken += 1
        if corrected:
            # The values that it corrects count first. Those that it breaks only settle a tie.
            scored.append((len(corrected) - broken / len(numbers), mistake, corrected))
    hints: list[str] = []
    explained: set[str] = set()
    for score, mistake, corrected in scored:
        if score == max(each[0] for each in scored) and len(hints) < _MAX_GUESSES:
            values = "; ".join(f"{now.field} {_shown(now)} would be {_shown(then)}" for now, then in corrected)
            hints.append(f"{mistake.question} {values}. If so, {mistake.advice}")
            explained |= {now.point for now, _ in corrected}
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
        max_kw = _OVERLOAD * rated_kw + _MARGIN_KW if rated_kw else _LARGEST_METER_KW
        return -max_kw, max_kw
    if field == "temperature_c":
        return KINDS[device.profile.kind].usual_temperature_c
    return _RANGES.get(field or "", (-math.inf, math.inf))


def _usual_mistakes(device: ModbusDevice) -> Iterator[_Mistake]:
    file = device.profile.file
    options = device.profile.with_defaults(device.options)
    for key, option in file.options.items():
        points = {name for name, point in file.points.items() if point.scale == key}
        if not points:
            continue
        for choice in option.choices:
            advice = f"set options = {{ {key} = {choice:g} }}"
            yield _Mistake("wrong scale?", advice, partial(_rescaled, points=points, ratio=choice / options[key]))
    if file.uses_sunspec:
        return  # the standard fixes the layout, and discovery finds the addresses
    order = "high_first" if file.modbus.word_order == "low_first" else "low_first"
    word_key = f'word_order = "{order}"'
    byte_key = f"swap_bytes = {str(not file.modbus.swap_bytes).lower()}"
    advice = "change it in the device, or set {} in the profile"
    yield _Mistake("wrong word order?", advice.format(word_key), partial(_reordered, flips_words=True))
    yield _Mistake("wrong byte order?", advice.format(byte_key), partial(_reordered, flips_bytes=True))
    if any(point.size > 1 for point in file.points.values()):
        flip_both = partial(_reordered, flips_words=True, flips_bytes=True)
        yield _Mistake("wrong word and byte order?", advice.format(f"{word_key} and {byte_key}"), flip_both)
    yield _Mistake("wrong type?", "make it signed in the profile (int, not uint)", _signed)
    yield _Mistake("wrong table?", 'swap "holding" and "input" in the profile', _in_other_table)
    for step, advice in ((-1, "take 1 from the address: many manuals count from 1"), (1, "add 1 to the address")):
        yield _Mistake("address off by one?", advice, partial(_moved, step=step))


def _rescaled(sample: Sample, points: set[str], ratio: float) -> Register:
    return _recoded(sample, scale=sample.register.codec.scale * ratio) if sample.point in points else sample.register


def _reordered(sample: Sample, flips_words: bool = False, flips_bytes: bool = False) -> Register:
    codec = sample.register.codec
    low_word_first = codec.low_word_first != (flips_words and codec.size > 1)
    return _recoded(sample, low_word_first=low_word_first, swap_bytes=codec.swap_bytes != flips_bytes)


def _signed(sample: Sample) -> Register:
    return _recoded(sample, type=sample.register.codec.type.removeprefix("u"))


def _recoded(sample: Sample, **changes: Any) -> Register:
    return replace(sample.register, codec=replace(sample.register.codec, **changes))


def _in_other_table(sample: Sample) -> Register:
    span = sample.register.span
    if sample.words is not None or span.table not in ("holding", "input"):
        return sample.register
    return replace(sample.register, span=replace(span, table="input" if span.table == "holding" else "holding"))


def _moved(sample: Sample, step: int) -> Register:
    span = replace(sample.register.span, address=sample.register.span.address + step)
    return replace(sample.register, span=span) if span.address >= 0 and span.end <= 0x10000 else sample.register
