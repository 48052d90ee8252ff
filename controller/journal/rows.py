"""Converts between the journal's rows and the controller's types. A row that cannot be read is left out, and counted.

Plain columns have the journal's format version. A document, which holds the names of our own fields, has its own.
"""

import json
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from operator import attrgetter
from typing import Any, TypeVar, get_args

import numpy as np
import structlog
from pydantic import TypeAdapter

from controller.assets.base import Asset
from controller.assets.operation import State
from controller.control.counters import Counters
from controller.control.frequency.score import ProductSecond, ResponseSecond
from controller.domain.commitments import MFRR, Commitment, Direction, Kind, ReserveRequest, Status
from controller.domain.offers import OfferSlot, ProductOffer
from controller.journal.upgrades import FIELDS_OF_ANY_KIND, UPGRADES
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.contract import Contract
from controller.markets.reserves.metering import Interval
from controller.markets.reserves.past_power import QuarterMean
from controller.markets.reserves.performance import Score
from controller.series.forecasts import Observation, Received
from controller.series.model import Steps

log = structlog.get_logger()
T = TypeVar("T")
Row = Sequence[Any]

_CONTRACT = TypeAdapter(Contract)
_adapter = cache(TypeAdapter[State])


class RowReader:
    """Reads rows one by one, and remembers those that it could not."""

    def __init__(self) -> None:
        self._unreadable: set[tuple[str, str]] = set()

    def each(self, table: str, rows: Iterable[Row], read: Callable[[Row], T]) -> Iterator[T]:
        for row in rows:
            try:
                value = read(row)
            except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError) as error:
                self.leave_out(table, repr(row[:3])[:200], str(error))
            else:
                yield value

    def leave_out(self, table: str, key: str, reason: str) -> None:
        if (table, key) not in self._unreadable:
            self._unreadable.add((table, key))
            log.warning("journal_row_unreadable", table=table, row=key, reason=reason[:200])

    def notices(self) -> list[str]:
        counts = sorted(Counter(table for table, _ in self._unreadable).items())
        return [f"the journal's table `{table}` has unreadable rows, which are left out: {n}" for table, n in counts]


def version_of(table: str) -> int:
    """The version in which this release writes the table's documents."""
    return len(UPGRADES[table]) + 1


def document_of(table: str, row: Row) -> str:
    """The document in a row of key, document and version, brought up to date."""
    key, document = row[:2]
    version = row[2] if len(row) > 2 else 1  # formats 1 and 2 have no such column
    if not isinstance(document, str) or version not in range(1, version_of(table) + 1):
        raise ValueError(f"it has version {version!r}, and this release reads up to {version_of(table)}")
    for upgrade in UPGRADES[table][version - 1 :]:
        document = upgrade(key, document)
    return document


def number(value: Any) -> Any:
    """Raises unless it is a finite number: SQLite lets any column hold anything."""
    if not math.isfinite(value):
        raise ValueError(f"{value} is not a finite number")
    return value


def optional(value: Any) -> Any:
    return None if value is None else number(value)


def text(value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{value!r} is not text")
    return value


def numbers_by_name(document: str) -> dict[str, float]:
    values: dict[str, float] = json.loads(document)
    number(sum(values.values()))  # checks them all at once
    return values


def numbers_text(values: Mapping[str, float]) -> str:
    return json.dumps({name: round(value, 4) for name, value in values.items()}, separators=(",", ":"))


def commitment_of(row: Row) -> Commitment:
    """Format 1 has no columns for the product."""
    kind, id, revision, direction, requested_kw, start_s, end_s, ramp_s, price, received_s, status, *rest = row
    power_kw, reason, product, is_symmetric = rest if len(rest) == 4 else (*rest, MFRR, False)
    if kind not in get_args(Kind) or status not in get_args(Status):
        raise ValueError(f"{kind!r} or {status!r} is unknown")
    asked = number(requested_kw), number(start_s), number(end_s), number(ramp_s), optional(price)
    request = ReserveRequest(
        kind, text(id), number(revision), Direction(direction), *asked, text(product), bool(is_symmetric)
    )
    return Commitment(request, number(received_s), status, number(power_kw), None if reason is None else text(reason))


def commitment_row(c: Commitment) -> Row:
    r = c.request
    asked = r.kind, r.id, r.revision, r.direction.value, r.power_kw, r.start_s, r.end_s, r.ramp_s, r.price
    return *asked, c.received_s, c.status, c.power_kw, c.reason, r.product, r.is_symmetric


def baseline_of(row: Row) -> BaselineSlot:
    return BaselineSlot(row[0], number(row[1]), numbers_by_name(row[2]))


def interval_of(row: Row) -> Interval:
    """Format 1 ends before the response, and format 2 before the counters."""
    response = row[5] if len(row) > 5 else "{}"
    counters, error_kwh = row[6:] or (None, None)
    return Interval(
        start_s=number(row[1]),
        end_s=number(row[0]),
        grid_kw=number(row[2]),
        device_kw=numbers_by_name(row[3]),
        levels=numbers_by_name(row[4]),
        response_kw=numbers_by_name(response),
        counters=None if counters is None else Counters(*map(number, json.loads(counters))),
        bridge_error_kwh=optional(error_kwh),
    )


def interval_row(i: Interval) -> Row:
    counters = None
    if i.counters is not None and math.isfinite(i.counters.error_kwh):
        counters = json.dumps([round(value, 6) for value in i.counters])
    by_device = map(numbers_text, (i.device_kw, i.levels, i.response_kw))
    return i.end_s, i.start_s, i.grid_kw, *by_device, counters, i.bridge_error_kwh


def offer_of(row: Row) -> OfferSlot:
    """Format 2 ends before the bids' columns."""

    def side(power_kw: Any, *rest: Any) -> ProductOffer:
        return ProductOffer(number(power_kw), *map(optional, rest))

    products = {product: side(*fields) for product, fields in json.loads(row[8]).items()}
    return OfferSlot(row[0], number(row[1]), side(*row[2:5], *row[9:12]), side(*row[5:8], *row[12:15]), products)


def offer_row(slot: OfferSlot) -> Row:
    """The columns for a side's first three fields come before the products, and those that format 3 added after."""
    capacity = attrgetter("power_kw", "capacity_price", "energy_price")
    bids = attrgetter("holding_price", "bid_kw", "bid_price")
    products = json.dumps({product: capacity(side) for product, side in slot.products.items()})
    up, down = slot.up, slot.down
    return slot.start_s, slot.baseline_kw, *capacity(up), *capacity(down), products, *bids(up), *bids(down)


def second_of(row: Row) -> ResponseSecond:
    at_s, frequency_hz, power_kw, baseline_kw, low_kw, high_kw, soc, score, document = row
    products = {name: ProductSecond(*map(number, values)) for name, values in json.loads(document).items()}
    measured = number(at_s), optional(frequency_hz), optional(power_kw), number(baseline_kw)
    return ResponseSecond(*measured, number(low_kw), number(high_kw), optional(soc), number(score), products)


def second_row(s: ResponseSecond) -> Row:
    products = {name: [round(value, 3) for value in product] for name, product in s.products.items()}
    figures = s.power_kw, s.baseline_kw, s.low_kw, s.high_kw, s.soc, s.score
    rounded = (None if value is None else round(value, 4) for value in figures)
    return int(s.at_s), s.at_s, s.frequency_hz, *rounded, json.dumps(products, separators=(",", ":"))


def score_of(row: Row) -> tuple[tuple[int, str], Score]:
    return (row[0], row[1]), Score(number(row[2]), number(row[3]))


def base_case_of(row: Row) -> tuple[tuple[int, int], dict[str, list[float]]]:
    battery_kw = {name: list(map(number, powers_kw)) for name, powers_kw in json.loads(row[2]).items()}
    return (row[0], number(row[1])), battery_kw


def quarter_of(row: Row) -> QuarterMean:
    return QuarterMean(row[0], number(row[1]), number(row[2]), numbers_by_name(row[3]))


def observation_of(row: Row) -> Observation:
    return Observation(text(row[0]), number(row[1]), number(row[2]))


def series_of(row: Row) -> tuple[str, Received]:
    edges_s, values = (np.array(json.loads(document), dtype=np.float64) for document in row[3:])
    if values.ndim != 1 or edges_s.shape not in ((len(values) + 1,), (0,)) or not (np.diff(edges_s) > 0).all():
        raise ValueError("its times do not fit its values")
    return text(row[0]), Received(number(row[1]), text(row[2]), Steps(edges_s, values))


def state_fields_of(row: Row) -> tuple[str, dict[str, object]]:
    return text(row[0]), dict(json.loads(document_of("states", row)))


def state_of(fields: Mapping[str, object], asset: Asset) -> State:
    """Only the device's asset knows the type of its state. An upgraded state has other kinds' fields too."""
    foreign = FIELDS_OF_ANY_KIND.difference(asset.state_type._fields)
    own = {name: value for name, value in fields.items() if name not in foreign}
    return _adapter(asset.state_type).validate_python(own)


def contract_of(row: Row) -> tuple[float, Contract]:
    return number(row[0]), _CONTRACT.validate_json(document_of("contracts", row))


def note_of(row: Row) -> tuple[str, str]:
    return text(row[0]), document_of("notes", row)


def delivery_of(row: Row) -> tuple[str, int, bytes]:
    return text(row[0]), row[1], text(row[4]).encode()


def spooled_of(row: Row) -> tuple[str, str, bytes]:
    return text(row[0]), text(row[1]), bytes(memoryview(row[2]))  # memoryview refuses a number, and bytes would not
