"""Reads a folder with a file for each agent, `agent_7.plans`, that has a line for each plan: `cost:kW,kW,...`."""

import codecs
import re
from pathlib import Path
from statistics import mode

import numpy as np

from controller.community.cooperation.epos import Plans
from controller.domain.arrays import Array
from drivers.common.errors import InputError

_FORM = "write a plan as its local cost, a colon, and its power in each step: 0.25:1.5,-0.2,0.8"
_MAXIMUM = 1e15  # beyond it, a variance would say nothing


def read_plans(folder: Path) -> dict[int, Plans]:
    """By agent number, in that order. Raises InputError."""
    files = {number: (path, _read_file(path)) for number, path in _numbered(folder).items()}
    # The usual length is the right one, so that the odd line is blamed even if it is the first.
    steps = mode(len(row) - 1 for _, rows in files.values() for row in rows.values())
    plans = {}
    for number, (path, rows) in files.items():
        for line, row in rows.items():
            if len(row) - 1 != steps:
                problem = f"has {len(row) - 1} values, and other plans have {steps}; give every plan the same steps"
                raise InputError(f"{path}: line {line}: {problem}")
        table = np.array(list(rows.values()))
        plans[number] = Plans(table[:, 1:], table[:, 0])
    return plans


def _numbered(folder: Path) -> dict[int, Path]:
    try:
        paths = sorted(p for p in folder.iterdir() if p.suffix.lower() == ".plans" and not p.name.startswith("."))
    except OSError as error:
        raise InputError(f"{folder}: cannot be read ({error.strerror}); name the folder of the .plans files") from None
    if not paths:
        raise InputError(f"{folder}: has no plans; put a file in it for each agent: agent_0.plans, agent_1.plans, ...")
    numbered: dict[int, Path] = {}
    for path in paths:
        if not (match := re.search(r"[0-9]+$", path.stem)):
            raise InputError(f"{path}: its name does not end in an agent's number; rename it, as in agent_7.plans")
        if (other := numbered.setdefault(int(match[0]), path)) != path:
            raise InputError(f"{path}: agent {int(match[0])} also has {other.name}; remove or renumber one of them")
    return dict(sorted(numbered.items()))


def _read_file(path: Path) -> dict[int, Array]:
    """By line number: the cost, and then the powers."""
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); make it a readable file") from None
    is_wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = raw.decode("utf-16" if is_wide else "utf-8-sig", errors="replace").splitlines()
    rows = {}
    for number, line in enumerate(map(str.strip, lines), start=1):
        if line and not line.startswith("#"):
            try:
                rows[number] = _parse(line)
            except ValueError as error:
                raise InputError(f"{path}: line {number}: {error}; {_FORM}") from None
    if not rows:
        raise InputError(f"{path}: has no plans; {_FORM}")
    return rows


def _parse(line: str) -> Array:
    cost, colon, powers = line.partition(":")
    if not colon:
        raise ValueError("has no colon")
    words = [cost, *powers.removesuffix(",").split(",")]
    try:
        row = np.array(words, dtype=np.float64)
    except ValueError:
        row = np.array([_number(word) for word in words])
    is_usable = np.abs(row) <= _MAXIMUM
    if not is_usable.all():
        index = int(is_usable.argmin())
        what = f"value {index}" if index else "the cost"
        word = words[index].strip()
        raise ValueError(f"{what} is {word[:24]!r}, which is not a usable number" if word else f"{what} is missing")
    return row


def _number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
