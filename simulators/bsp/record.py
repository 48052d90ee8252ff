"""What a drill sent and received, in the journal's own types, so that the same code measures it."""

from collections.abc import Iterable, Sequence
from itertools import pairwise

from controller.domain.clock import slot_of
from controller.domain.commitments import Commitment
from controller.domain.offers import OfferSlot
from controller.markets.reserves.baseline import BaselineSlot
from controller.markets.reserves.book import CommitmentBook
from controller.markets.reserves.metering import Interval
from controller.wire.outbound import Telemetry
from simulators.bsp.player import SentRequest

_SILENCE_S = 12.0  # telemetry comes at least every 10 s


def answered(exchanges: Iterable[SentRequest]) -> list[Commitment]:
    """The requests that got an answer, without repeats and outdated revisions, which change nothing."""
    book, commitments = CommitmentBook(), []
    for e in exchanges:
        response = e.response
        if response and not book.answered_before(e.request, e.sent_s):
            commitments.append(Commitment(e.request, e.sent_s, response.status, response.power_kw, response.reason))
            book.add(commitments[-1])
    return commitments


class DrillRecord:
    """A `DeliveryRecord` made from telemetry. That has no device's baseline, so this has no devices."""

    def __init__(self, exchanges: Sequence[SentRequest], telemetry: Iterable[Telemetry]) -> None:
        self.answered = answered(exchanges)
        self._baseline: dict[int, BaselineSlot] = {}
        samples_kw: dict[float, float | None] = {}
        for t in telemetry:
            at_s = t.time.timestamp()
            samples_kw[at_s] = None
            if t.baseline_kw is not None and t.delivered_kw is not None:
                self._baseline[slot_of(at_s)] = BaselineSlot(slot_of(at_s), t.baseline_kw, {})
                samples_kw[at_s] = t.baseline_kw - t.delivered_kw  # the settlement power
        self._intervals = [
            Interval(start_s, end_s, (start_kw + end_kw) / 2, {}, {})
            for (start_s, start_kw), (end_s, end_kw) in pairwise(sorted(samples_kw.items()))
            if start_kw is not None and end_kw is not None and end_s - start_s <= _SILENCE_S
        ]

    def commitments(self, from_s: float, to_s: float) -> list[Commitment]:
        ids = {c.request.id for c in self.answered if c.request.last_s > from_s and c.request.first_s < to_s}
        return [c for c in self.answered if c.request.id in ids]

    def offers(self, from_s: float, to_s: float) -> dict[int, OfferSlot]:
        return {}

    def baseline(self, from_s: float, to_s: float) -> dict[int, BaselineSlot]:
        return {start_s: slot for start_s, slot in self._baseline.items() if from_s <= start_s < to_s}

    def intervals(self, from_s: float, to_s: float) -> list[Interval]:
        return [interval for interval in self._intervals if interval.end_s > from_s and interval.start_s < to_s]

    def notices(self) -> list[str]:
        return []

    def seen_until_s(self) -> float:
        return self._intervals[-1].end_s if self._intervals else 0.0
