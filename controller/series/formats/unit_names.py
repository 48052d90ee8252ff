"""Finds the unit that a file shows: in a column's name, in a column of units, or above the table."""

import re
import unicodedata
from dataclasses import replace

from controller.series.formats.names import squash
from controller.series.formats.sheet import Sheet
from controller.series.units import CURRENCIES, SUBUNITS, SYMBOLS

_MEASURES = {unit.lower(): unit for prefix in ("", "k", "M", "G") for unit in (f"{prefix}W", f"{prefix}Wh")}
_OTHERS = {
    **dict.fromkeys(("°c", "degc", "celsius"), "°C"),
    **dict.fromkeys(("°f", "degf", "fahrenheit"), "°F"),
    "kelvin": "K",
    "hz": "Hz",
}
_BRACKETS = re.compile(r"[(\[]([^()\[\]]{1,30})[)\]]")
_AFFIXED = re.compile(r"-?([€£$])?\s?-?\d[\d.,\s]*([^\d.,\s]\S*)?")
_DETAIL_CELLS = 30
_UNIT_WORDS = re.compile("unit|einheit|yksikko|enhet|enhed|eenheid|unidad|uom")


def _tokens(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text[:200]).replace("º", "°")
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower()
    # "k W" read as W would be a thousand times out.
    text = re.sub(r"(°|\bdeg|\b[kmg](?= wh?\b)) ", r"\1", text.replace("_", " "))
    return re.findall(r"[€£$]|°?[^\W_]+", re.sub(r"(\b[kmg]?w) h\b", r"\1h", text))


def _money(token: str) -> str | None:
    token = SYMBOLS.get(token, token)
    if token in CURRENCIES:
        return token.upper()
    return token if token in SUBUNITS else None


def unit_in(text: str) -> str | None:
    """The unit in "Price [EUR/MWh]", "price_eur_per_mwh", "load_kw" or "Air (degC)"."""
    tokens = _tokens(text)
    for index in reversed(range(len(tokens))):
        # One letter is a unit only after a name, or alone.
        measure = _MEASURES.get(tokens[index])
        if measure and (len(measure) > 1 or index or len(tokens) == 1):
            before = [token for token in tokens[:index] if token not in ("per", "pro")]
            # A currency of one letter, such as "c" for cents, counts only right before the measure.
            currencies = [*before[-1:], *(token for token in tokens if len(token) != 1)]
            money = next(filter(None, map(_money, currencies)), None)
            if money or len(before) < index or re.search("pri[cxs]|preis|hinta|cost|/ ?[kmg]?w", text[:200].lower()):
                return f"{money or ''}/{measure}"
            if re.search(r"wh? ?/", text[:200].lower()) is None:
                return measure
            return {"kwh h": "kW", "mwh h": "MW"}.get(" ".join(tokens[index:])) or _other(text)
        if tokens[index] in _OTHERS:
            return _OTHERS[tokens[index]]
    if tokens[-1:] in (["c"], ["f"], ["k"]) and re.search("temp|outdoor", text[:200].lower()):
        return {"c": "°C", "f": "°F", "k": "K"}[tokens[-1]]
    return _other(text)


def _other(text: str) -> str | None:
    """A unit that is not ours, such as L/min. Reporting it keeps it from being taken for kW."""
    return next((unit for unit in _BRACKETS.findall(text[:200]) if re.fullmatch(r"\w{1,5}/\w{1,3}|%", unit)), None)


def is_unit(text: str) -> bool:
    """A unit and nothing else."""
    tokens = _tokens(text)
    known = all(token in _MEASURES or token in _OTHERS or _money(token) or token in ("per", "h") for token in tokens)
    return known and unit_in(text) is not None


def lift_units(sheet: Sheet) -> Sheet:
    """Moves a unit that is typed in each cell, as in "1.5 kWh" or "€26.33", to the column's name."""
    names, columns = list(sheet.names), list(sheet.columns)
    for index, cells in enumerate(columns):
        match = _AFFIXED.fullmatch(next(iter(sheet.sample(index)), "")[:60])
        affix = (match[1] or match[2] or "") if match else ""
        if is_unit(affix) or _money(affix.lower()):
            names[index] += f" ({affix})"
            columns[index] = [cell.replace(affix, "", 1).strip() for cell in cells]
    return replace(sheet, names=names, columns=columns)


def find_unit(sheet: Sheet, column: int) -> str | None:
    """A column's unit: as the format states it, or from its name, a column of units, or the rows above the table."""
    name = sheet.names[column]
    if stated := sheet.units.get(name):
        return unit_in(stated) if is_unit(stated) else stated[:40]
    samples = [cells[0] if (cells := sheet.sample(index)) else "" for index in range(len(sheet.names))]
    unit = unit_in(name) or _unit_column(sheet, samples) or _unit_above(sheet)
    currency = next((text.upper() for text in samples if text.lower() in CURRENCIES), None)
    if unit is None:
        return _energinet_unit(sheet, name)
    if currency and unit in _MEASURES.values() and "pri" in squash(name):
        return f"{currency}/{unit}"
    return (currency or "") + unit if unit.startswith("/") else unit


def _unit_column(sheet: Sheet, samples: list[str]) -> str | None:
    for cells, first in zip(sheet.columns, samples, strict=True):
        if is_unit(first) and (len(first) > 1 or len(set(cells)) == 1):
            if other := next((c for c in dict.fromkeys(cells) if is_unit(c) and unit_in(c) != unit_in(first)), None):
                advice = "split the file, or keep one unit's rows with --where COLUMN=TEXT (`where` in a site file)"
                raise sheet.error(cells.index(other), f"the unit changes from {first} to {other}", advice)
            return unit_in(first)
    return None


def _unit_above(sheet: Sheet) -> str | None:
    """A cell that is a unit, or a title that gives one in brackets or after the word for it."""
    found = set()
    for row in sheet.preamble:
        for cell in row[:_DETAIL_CELLS]:
            texts = [cell, *_BRACKETS.findall(cell[:200]), cell.rpartition(" in ")[2]]
            if _UNIT_WORDS.search(squash(cell)):
                texts.append(cell.replace("=", ":").rpartition(":")[2])
            found |= {unit_in(text) for text in texts if is_unit(text)}
    return found.pop() if len(found) == 1 else None


def _energinet_unit(sheet: Sheet, name: str) -> str | None:
    """Energinet's data sets name only the currency. They price energy per MWh, and reserves per MW and hour."""
    match = re.search("price.*(eur|dkk)$", squash(name))
    if not match or not {"hourutc", "timeutc", "hourdk", "timedk"} & set(map(squash, sheet.names)):
        return None
    is_reserve = re.match("fcr|ffr|[am]frr", squash(name))
    return f"{match[1].upper()}/{'MW' if is_reserve else 'MWh'}"
