"""Reads numbers, whichever marks they use for decimals and thousands."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

import numpy as np

from controller.domain.arrays import Array
from controller.series.formats.sheet import NULLS, Sheet, option, quoted

_PLAIN = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d{1,3})?", re.ASCII)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?", re.ASCII)
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_ONLY_DIGITS = re.compile(r"[-0-9.\n]*")
_SURE_POINT = re.compile(r"^-?(0\.|\d*\.(\d\d?|\d{4,})$)", re.MULTILINE)
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u2019": "'"})
_OTHER = {".": ",", ",": "."}
_LONGEST = 40
_LARGEST = 1e15


def is_number(text: str) -> bool:
    return _parse(text) is not None


def _parse(text: str) -> tuple[float, str] | None:
    """The value and the decimal mark that it shows. That is "?" for 1.234 and 1,234, read here as decimals."""
    if len(text) > _LONGEST:
        return None
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    if text.endswith("-"):
        text = "-" + text[:-1]
    elif text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if _PLAIN.fullmatch(text):
        mark = next((mark for mark in ".," if mark in text), "")
        return float(text.replace(",", ".")), "?" if _AMBIGUOUS.fullmatch(text) else mark
    if match := _GROUPED.fullmatch(text):
        return float(text.replace(match[1], "").replace(",", ".")), match[2] or _OTHER.get(match[1], "")
    return None


def read_numbers(sheet: Sheet, column: int, decimal: str | None) -> Array:
    """A column's values, with NaN for a blank or a null marker. Raises InputError."""
    cells = sheet.columns[column]
    if decimal != "," and (plain := _all_plain(cells)) is not None:
        return plain
    values = dict.fromkeys(cells, math.nan)
    marks: set[str] = set()
    unsure: list[str] = []
    for text in values:
        parsed = _parse(text)
        if parsed is None and text.lower() in NULLS:
            continue
        if parsed is None or abs(parsed[0]) > _LARGEST:
            problem = f"{quoted(text)} in column {quoted(sheet.names[column])} is not a usable number"
            advice = f"mend it, leave it blank, or choose another column with {option('column', 'NAME')}"
            raise sheet.error(cells.index(text), problem, advice)
        values[text], mark = parsed
        if mark == "?":
            unsure.append(text)
        elif mark:
            marks.add(mark)
    if unsure:
        decimal = decimal or _decimal_mark(sheet, marks, unsure, values.values())
        if decimal is None:
            problem = f"{quoted(unsure[0])} may have decimals or thousands"
            advice = f"give the decimal mark with {option('decimal', '. or ,')}"
            raise sheet.error(cells.index(unsure[0]), problem, advice)
        for text in unsure:
            if decimal not in unicodedata.normalize("NFKC", text):
                values[text] = round(values[text] * 1000)
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _all_plain(cells: Sequence[str]) -> Array | None:
    """The fast path, for a column of digits and blanks whose point is surely a decimal one."""
    text = "\n".join(cells)
    if not _ONLY_DIGITS.fullmatch(text) or ("." in text and not _SURE_POINT.search(text)):
        return None
    try:
        values = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        return None
    return None if (np.abs(values) > _LARGEST).any() or max(map(len, cells), default=0) > _LONGEST else values


def _decimal_mark(sheet: Sheet, marks: set[str], unsure: list[str], values: Iterable[float]) -> str | None:
    """What the column's other cells show, then the other columns, then the custom of such files."""
    used = {"," if "," in text else "." for text in unsure}
    if not marks:
        samples = (_parse(text) for index in range(len(sheet.names)) for text in sheet.sample(index))
        marks = {parsed[1] for parsed in samples if parsed} & {".", ","}
    if marks:
        return marks.pop() if len(marks) == 1 else None
    has_semicolons = "semicolons" in sheet.layout
    if used == {","}:
        return "," if has_semicolons else None
    # 987 beside 1.234, in a file from a country of decimal commas, may well be a little under 1234.
    has_hundreds = any(abs(value) >= 100 and float(value).is_integer() for value in values)
    return "." if used == {"."} and not (has_semicolons and has_hundreds) else None
