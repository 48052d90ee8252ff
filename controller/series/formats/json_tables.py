"""Finds the table in JSON: records, rows, parallel lists, or values keyed by time, however deep they lie."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from controller.series.formats.frame import find_key, no_times, unique_names
from controller.series.formats.sheet import Row, Sheet, check_size, native
from controller.series.formats.stamps import is_epoch, split_stamp
from drivers.common.errors import InputError

_DEEPEST = 8
_MAX_DETAILS = 200
_MAX_TABLES = 5000


@dataclass(frozen=True)
class _Table:
    path: str
    columns: dict[str, list[Any]]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def has_times(self) -> bool:
        head = zip(*(map(_text, column[:5]) for column in self.columns.values()), strict=True)
        # A null is a value that is missing, so it counts as a number here.
        key = find_key([tuple(cell or "0" for cell in row) for row in head])
        return key is not None and key.rows > 0


def read_json(text: str, source: str, *, has_times: bool) -> Sheet:
    details: list[Row] = []
    found = list(islice(_tables(_load(text, source), "", source, details, 0), _MAX_TABLES + 1))
    if len(found) > _MAX_TABLES:
        raise InputError(f"{source}: holds more than the limit of {_MAX_TABLES} lists; split or trim it")
    tables = [table for table in found if len(table) and (not has_times or table.has_times())]
    if not tables:
        raise no_times(f"{source}: line 1")
    # Lists of one shape, such as today and tomorrow, are one table. `where` can tell them apart again.
    keys = max(tables, key=len).columns.keys()
    tables = [table for table in tables if table.columns.keys() == keys]
    count = sum(map(len, tables))
    check_size(source, count, len(keys))
    names = list(keys)
    columns = [[_text(cell) for table in tables for cell in table.columns[key]] for key in keys]
    if len(tables) > 1:
        names.append("list")
        columns.append([table.path for table in tables for _ in range(len(table))])
    stated = {key: value for key, value in details if value}
    units = {name: unit for name in names if (unit := stated.get(f"units.{name}") or stated.get("unit"))}
    return Sheet(source, "JSON", unique_names(names), columns, range(1, count + 1), "record", None, details, units)


def _load(text: str, source: str) -> Any:
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
        decoder = json.JSONDecoder()
        records, at = [], 0
        while at < len(text):  # one document on each line
            if text[at].isspace():
                at += 1
                continue
            record, at = decoder.raw_decode(text, at)
            records.append(record)
            check_size(source, len(records), 1)
    except json.JSONDecodeError as error:
        raise InputError(f"{source}: line {error.lineno}: is not valid JSON: {error.msg}; mend it") from None
    except (ValueError, RecursionError):
        raise InputError(f"{source}: is JSON that is nested too deep or has an endless number; mend it") from None
    return records


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return native(value)
    if isinstance(value, list | dict):
        return "[…]"
    return "" if value is None else str(value)


def _is_keyed_by_time(node: Any) -> bool:
    return isinstance(node, dict) and any(split_stamp(key) or is_epoch(key) for key in islice(node, 1))


def _tables(node: Any, path: str, source: str, details: list[Row], depth: int) -> Iterator[_Table]:
    """Gathers the plain values that it passes in `details`."""
    if depth > _DEEPEST or not node:
        return
    if isinstance(node, list):
        if isinstance(node[0], dict) and any(map(_is_table, node[0].values())):
            for index, child in enumerate(node):
                yield from _tables(child, f"{path}.{index}".lstrip("."), source, details, depth + 1)
        else:
            yield _Table(path, _columns(node, source))
    elif _is_keyed_by_time(node) and not _is_table(next(iter(node.values()))):
        yield _Table(path, {"time": list(node), **_columns(list(node.values()), source)})
    elif isinstance(node, dict):
        lists = {key: v for key, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], list | dict)}
        longest = max(map(len, lists.values()), default=0)
        if lists:
            check_size(source, longest, len(lists))
            yield _Table(path, {key: values for key, values in lists.items() if len(values) == longest})
        for key, child in node.items():
            if isinstance(child, list | dict):
                if key not in lists:
                    yield from _tables(child, f"{path}.{key[:100]}".lstrip("."), source, details, depth + 1)
            elif len(details) < _MAX_DETAILS:
                details.append((f"units.{key}" if path.endswith("units") else key, _text(child)))


def _is_table(node: Any, depth: int = 0) -> bool:
    """Whether a list of records or rows lies here or further in."""
    if isinstance(node, list):
        return bool(node) and isinstance(node[0], list | dict)
    return isinstance(node, dict) and depth < _DEEPEST and any(_is_table(v, depth + 1) for v in node.values())


def _columns(records: list[Any], source: str) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for row, record in enumerate(records):
        for name, value in _fields(record, "", 0):
            if name not in columns:
                check_size(source, len(records), len(columns) + 1)
                columns[name] = [None] * len(records)
            columns[name][row] = value
    return columns


def _fields(record: Any, prefix: str, depth: int) -> Iterator[tuple[str, Any]]:
    if isinstance(record, dict):
        for key, value in record.items():
            if isinstance(value, dict) and depth < _DEEPEST:
                yield from _fields(value, f"{prefix}{key[:100]}.", depth + 1)
            else:
                yield prefix + key, value
    elif isinstance(record, list):
        yield from ((f"column {number}", value) for number, value in enumerate(record, start=1))
    else:
        yield "value", record
