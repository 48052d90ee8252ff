"""Seeded damage to good input. FUZZ_SCALE=20 runs twenty times the examples."""

import json
import os
import random
import re
import traceback
from copy import deepcopy

from drivers.common.errors import InputError

SCALE = float(os.environ.get("FUZZ_SCALE", "1"))
NUMBERS = [0, -1, 1, 2, 1e-9, 5e-324, 0.5, 7, 65536, 1e9, -1e9, 1e308, 2**63, 10**400, float("nan"), float("inf")]
WORDS = ["", " ", "x", "\0", "٣", "²", "a\nb", "[/]", "{0}", "x" * 5000, "24:00", "00:00", "1e999", "../x.toml", "."]
TIMES = ["0001-01-01T00:00:00+23:59", "1971-01-01T00:00:00Z", "2999-12-31T23:45:00Z", "2026-03-03T12:15:00Z"]
OTHERS = [True, False, [], {}, [[]], [0], ["x"], [{}], {"x": 1}]
CELLS = [str(value) for value in NUMBERS + WORDS + TIMES] + ['"', ",", ";", ":", "\r", "\ufeff", "9" * 5000]


def examples(count):
    """A generator of chance for each example, so that one can be rerun by its number."""
    return [(number, random.Random(number)) for number in range(round(count * SCALE))]


def damaged(document, chance):
    """A copy in which one or two values are replaced, removed or doubled. Most keep their type, to get further."""
    document = deepcopy(document)
    for _ in range(chance.choice([1, 1, 2])):
        if not (places := list(_places(document))):
            break
        holder, key = chance.choice(places)
        draw = chance.random()
        if draw < 0.12:
            del holder[key]
        elif draw < 0.17 and isinstance(holder, list):
            holder.append(deepcopy(holder[key]))
        elif draw < 0.27:
            other, other_key = chance.choice(places)
            holder[key] = deepcopy(other[other_key])
        elif draw < 0.8 and type(holder[key]) in (int, float, str):
            holder[key] = chance.choice(WORDS + TIMES if isinstance(holder[key], str) else NUMBERS)
        else:
            holder[key] = deepcopy(chance.choice(NUMBERS + WORDS + OTHERS))
    return document


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ():
        yield node, key
        yield from _places(node[key])


def damaged_text(text, chance):
    """One to three cells or separators are replaced or removed, or the text is cut short."""
    parts = re.split(r"([,\n])", text)
    for _ in range(chance.randint(1, 3)):
        parts[chance.randrange(len(parts))] = chance.choice([*CELLS, "", chance.choice(parts)])
    return "".join(parts[: chance.randrange(len(parts))] if chance.random() < 0.1 else parts)


def to_toml(document):
    return "".join(f"{json.dumps(key)} = {_toml(value)}\n" for key, value in document.items())


def _toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)} = {_toml(inner)}" for key, inner in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def survive(count, attempt):
    """Fails with one example of each place that raised anything but InputError. Returns what was accepted."""
    accepted, refused, crashes = [], 0, {}
    for number, chance in examples(count):
        try:
            accepted.append(attempt(chance))
        except InputError as error:
            assert str(error)
            refused += 1
        except Exception as error:  # noqa: BLE001 (each is reported below)
            frames = [frame for frame in traceback.extract_tb(error.__traceback__) if ".venv" not in frame.filename]
            place = " < ".join(f"{frame.filename.rpartition('/')[2]}:{frame.lineno}" for frame in frames[:-4:-1])
            crashes.setdefault(place, f"example {number}: {error!r:.200} at {place}")
    assert not crashes, "\n".join(crashes.values())
    assert accepted and refused, "the damage should leave some input good, and spoil some"
    return accepted
