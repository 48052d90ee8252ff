"""How well each frequency product was served in each half-hour, and what it earned."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.control.frequency.score import ResponseSecond, availability_factor
from controller.domain.clock import HOUR_S, SLOT_S, slot_of, to_datetime
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.offers import OfferSlot
from controller.domain.products import is_called_by_orders
from controller.markets.reserves.revisions import as_granted
from controller.site.products import ProductTable

HALF_HOUR_S = 2 * SLOT_S


class Score(NamedTuple):
    """The logged performance of one product in one quarter-hour."""

    seen_s: int = 0
    """The seconds that were logged with a power."""
    score_s: float = 0.0
    """The sum of their SPM."""


Scores = Mapping[tuple[int, str], Score]
"""By the quarter-hour's start, and the product."""


@dataclass(frozen=True, slots=True)
class HalfHour:
    """The settlement of one frequency product in one half-hour."""

    start_s: int
    product: str
    awarded_kw: float
    """The mean over the whole half-hour."""
    due_s: float
    """The awarded seconds that have passed."""
    gap_s: float
    spm: float | None
    factor: float | None
    """These two are None until a second has passed."""
    income: float
    """Of the part that has a price."""
    is_estimate: bool
    is_unpriced: bool


@dataclass(slots=True)
class _Owed:
    """One product in one half-hour, as its awards add up."""

    kw_s: float = 0.0
    full_income: float = 0.0
    is_estimate: bool = False
    is_unpriced: bool = False
    spans_s: dict[int, list[tuple[float, float]]] = field(default_factory=lambda: defaultdict(list))
    """What has passed, by quarter-hour."""


def tally(scores: dict[tuple[int, str], Score], seconds: Iterable[ResponseSecond]) -> None:
    """Adds logged seconds up, as the journal does."""
    for second in seconds:
        for key in ((slot_of(second.at_s), product) for product in second.products):
            seen_s, score_s = scores.get(key, Score())
            scores[key] = Score(seen_s if second.power_kw is None else seen_s + 1, score_s + second.score)


def half_hours(
    period_s: tuple[int, int],
    zone: ZoneInfo,
    commitments: Sequence[Commitment],
    scores: Scores,
    offers: Mapping[int, OfferSlot],
    products: Mapping[str, ProductTable],
    until_s: float = math.inf,
) -> list[HalfHour]:
    """Those of the local clock that an award reaches into, oldest first. Nothing is due or earned after `until_s`."""
    from_s, to_s = period_s
    begins_mid_half_hour = to_datetime(from_s).astimezone(zone).minute % 30 >= 15
    origin_s = from_s - SLOT_S if begins_mid_half_hour else from_s
    recorded = {product for _, product in scores} | {product for offer in offers.values() for product in offer.products}
    owed: dict[tuple[int, str], _Owed] = defaultdict(_Owed)
    for award, first_s, last_s, price in _spans(commitments):
        first_s, last_s = max(first_s, from_s), min(last_s, to_s)
        if first_s >= last_s:
            continue
        for product in _products(award.request, products, recorded):
            for slot_s in range(slot_of(first_s), math.ceil(last_s), SLOT_S):
                start_s, end_s = max(first_s, slot_s), min(last_s, slot_s + SLOT_S)
                sums = owed[slot_s - (slot_s - origin_s) % HALF_HOUR_S, product]
                sums.kw_s += award.power_kw * (end_s - start_s)
                end_s = min(end_s, until_s)
                if end_s > start_s:
                    side = offers[slot_s].products.get(product) if slot_s in offers else None
                    expected_price = side.capacity_price if side else None
                    per_kw_h = expected_price if price is None else price / 1000
                    sums.spans_s[slot_s].append((start_s, end_s))
                    sums.full_income += (per_kw_h or 0.0) * award.power_kw * (end_s - start_s) / HOUR_S
                    sums.is_estimate |= price is None and per_kw_h is not None
                    sums.is_unpriced |= per_kw_h is None
    return [_settled(start_s, product, owed[start_s, product], scores) for start_s, product in sorted(owed)]


def mean_spm(rows: Iterable[HalfHour]) -> float | None:
    """Over all the seconds that were due."""
    scored = [(row.due_s, row.spm) for row in rows if row.spm is not None]
    return sum(due_s * spm for due_s, spm in scored) / sum(due_s for due_s, _ in scored) if scored else None


def worst_spm(rows: Iterable[HalfHour]) -> float | None:
    return min((row.spm for row in rows if row.spm is not None), default=None)


def _spans(commitments: Sequence[Commitment]) -> Iterator[tuple[Commitment, float, float, float | None]]:
    """Each revision of a frequency award, when it held, and the latest price that was named."""
    for award in as_granted(commitments, "award"):
        for revision, from_s, to_s in award.spans():
            if not is_called_by_orders(revision.request):
                yield revision, from_s, to_s, award.price_at(revision)


def _products(award: ReserveRequest, products: Mapping[str, ProductTable], recorded: Collection[str]) -> list[str]:
    """The names that were recorded come first, since a product may have been changed or removed since."""
    name = award.product
    by_direction = {direction: f"{name}-{direction.value}" for direction in Direction}
    was_split = any(product in recorded and product not in products for product in by_direction.values())
    is_split = name in products and name not in products[name].products(name)
    if name in recorded or not (was_split or is_split):
        return [name]
    return list(by_direction.values()) if award.is_symmetric else [by_direction[award.direction]]


def _settled(start_s: int, product: str, owed: _Owed, scores: Scores) -> HalfHour:
    due_s = gap_s = earned_s = 0.0
    for slot_s, spans_s in owed.spans_s.items():
        seen_s, score_s = scores.get((slot_s, product), Score())
        awarded_s = _covered_s(spans_s)
        missing_s = max(math.floor(awarded_s - seen_s + 1e-3), 0)  # a part of a second need not have a row
        # More is logged than is due where a support outlasts its award. That must not make up for another quarter.
        if seen_s + missing_s:
            due_s, gap_s = due_s + awarded_s, gap_s + missing_s
            earned_s += awarded_s * score_s / (seen_s + missing_s)
    spm = round(earned_s / due_s, 9) if due_s else None  # so that exactly 95 % is not a hair below it
    factor = None if spm is None else availability_factor(spm)
    income = owed.full_income * (factor or 0.0)
    awarded_kw = owed.kw_s / HALF_HOUR_S
    return HalfHour(start_s, product, awarded_kw, due_s, gap_s, spm, factor, income, owed.is_estimate, owed.is_unpriced)


def _covered_s(spans_s: Iterable[tuple[float, float]]) -> float:
    """A second in which awards overlap is due once."""
    total_s, reached_s = 0.0, -math.inf
    for start_s, end_s in sorted(spans_s):
        total_s += max(end_s - max(start_s, reached_s), 0.0)
        reached_s = max(reached_s, end_s)
    return total_s
