"""Turns the series of an activation into the site's own orders, which are then decided like any other."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from enum import IntEnum
from urllib.parse import quote

from controller.domain.clock import Clock
from controller.domain.commitments import Commitment, ReserveRequest
from controller.markets.reserves.book import CommitmentBook
from controller.site.model import Site
from controller.wire.cim.fields import FLOWS, minute_text
from controller.wire.cim.reading import KW_PER_UNIT, ActivationDocument, ActivationSeries
from controller.wire.cim.writing import OTHER, UNIT_UNAVAILABLE, Reason

_PREPARATION_S = 60.0  # from a deactivation until its ramp begins, at the least
_DEACTIVATION_S = 240.0  # the length of that ramp
_PREFIX = "cim/"
_ORDERED = "A10"
_MAX_KW = 1e9
_DIRECTIONS = {flow: direction for direction, flow in FLOWS.items()}
_STEPS = 10


class _Step(IntEnum):
    """One revision by the TSO can become several of the site's order, numbered ten times the TSO's plus the step."""

    ASKED = 0
    SHORTENED = 1
    RAMPING_DOWN = 2


@dataclass(frozen=True, slots=True)
class _RampDown:
    """A deactivation's ramp that has not begun yet."""

    at_s: float
    asked_end_s: float


class CimOrders:
    """Keeps one order for each series that the TSO activates, through its revisions and its deactivation."""

    def __init__(
        self,
        site: Site,
        clock: Clock,
        book: Callable[[], CommitmentBook],
        decide: Callable[[ReserveRequest], Awaitable[Commitment]],
    ) -> None:
        ramp_s, cim = site.mfrr.ramp_s, site.mfrr.cim
        self._ramp_s, self._clock, self._book, self._decide = ramp_s, clock, book, decide
        self._enough_share = 1 - site.mfrr.tolerance
        """A series counts as activated if this much of it is delivered."""
        # Energinet releases a provider that answers "unavailable". The other TSOs may hold it liable all the same.
        self._min_share = self._enough_share if cim and (cim.zone or "").startswith("DK") else 0.0
        self._preparation_s = min(_PREPARATION_S, ramp_s)
        self._ramp_down_s = min(_DEACTIVATION_S, ramp_s)
        self._ramp_downs: dict[str, _RampDown] = {}

    async def take(
        self, order: ActivationDocument, own: Sequence[ActivationSeries]
    ) -> dict[ActivationSeries, Reason | None]:
        """Why each of the site's own series is unavailable, or None where it is activated."""
        stem = _PREFIX + order.order_id
        revision = order.order_revision * _STEPS
        ids = {f"{stem}/{quote(series.id, safe='')}": series for series in own}
        for dropped in self._book().in_force("order", self._clock.now()):
            request = dropped.request
            if request.id.rpartition("/")[0] == stem and request.id not in ids and request.revision < revision:
                await self._deactivate(dropped, replace(request, revision=revision, power_kw=0.0))
        answers: dict[ActivationSeries, Reason | None] = {}
        for name, series in ids.items():
            asked = self._request(name, revision, series)
            reason = asked if isinstance(asked, Reason) else await self._take(asked)
            if reason and (kept := self._in_force(name)):
                what = "a part is delivered" if kept.request == asked else "what was activated before goes on"
                goes_on = f"{kept.power_kw / 1000:g} MW until {minute_text(kept.request.end_s)}"
                reason = replace(reason, text=f"{what} ({goes_on}); {reason.text}")
            answers[series] = reason
        return answers

    @property
    def next_ramp_down_s(self) -> float | None:
        return min((ramp_down.at_s for ramp_down in self._ramp_downs.values()), default=None)

    async def start_due_ramp_downs(self) -> None:
        for name in [name for name, ramp_down in self._ramp_downs.items() if ramp_down.at_s <= self._clock.now()]:
            del self._ramp_downs[name]
            if running := self._in_force(name):
                latest = running.request.revision
                revision = max(latest // _STEPS * _STEPS + _Step.RAMPING_DOWN, latest + 1)
                request = replace(running.request, revision=revision, power_kw=running.power_kw)
                await self._decide(self._ramping_down(request))

    def _request(self, name: str, revision: int, series: ActivationSeries) -> ReserveRequest | Reason:
        if series.status != _ORDERED:
            return Reason(OTHER, f"the status should be {_ORDERED} (ordered), not {series.status}")
        if series.flow not in _DIRECTIONS:
            return Reason(OTHER, f"the direction should be A01 (up) or A02 (down), not {series.flow}")
        if [len(period.points) for period in series.periods] != [1]:
            return Reason(OTHER, "a series should have one Period with one Point")
        span, quantity = series.periods[0].span, series.periods[0].points[0][1]
        power_kw = float(Decimal(quantity) * KW_PER_UNIT[series.unit])
        if power_kw > _MAX_KW:
            return Reason(UNIT_UNAVAILABLE, "the quantity is beyond any site")
        direction, start_s, end_s = _DIRECTIONS[series.flow], span.start_s, span.end_s
        return ReserveRequest(
            "order", name, revision, direction, power_kw, start_s, end_s, self._ramp_s, min_share=self._min_share
        )

    async def _take(self, asked: ReserveRequest) -> Reason | None:
        history = self._history(asked.id)
        of_revision = [c for c in history if asked.revision <= c.request.revision < asked.revision + _STEPS]
        is_deactivation = bool(of_revision) and of_revision[0].request.revision > asked.revision
        if is_deactivation and _is_met_by(asked, of_revision[0], history):
            return None
        is_new = not history or history[-1].request.revision < asked.revision
        running = self._in_force(asked.id)
        if is_new and running and self._ends_early(asked, running, history):
            answer = await self._deactivate(running, asked)
        elif is_new and asked.power_kw == 0:
            return None
        elif asked.end_s <= asked.start_s:
            return Reason(OTHER, "the Period should end after it starts")
        else:
            answer = await self._decide(asked)
            if is_new and answer.status != "rejected":
                self._ramp_downs.pop(asked.id, None)
        if answer.status == "accepted" or answer.power_kw >= self._enough_share * asked.power_kw > 0:
            return None
        if not is_new and not any(c.request == asked for c in of_revision):
            latest = history[-1].request.revision // _STEPS
            return Reason(OTHER, f"order revision {latest} was answered before, so a change needs a higher one")
        has_ended = asked.end_s <= self._clock.now()
        return Reason(OTHER if has_ended else UNIT_UNAVAILABLE, answer.reason or "it was rejected")

    def _ends_early(self, asked: ReserveRequest, running: Commitment, history: Sequence[Commitment]) -> bool:
        if _is_empty(asked):
            return True
        # What is running may be a deactivation already, and then it has lost the shape that was ordered.
        as_asked = [c for c in history if c.status != "rejected" and c.request.revision % _STEPS == _Step.ASKED]
        ordered = (as_asked[-1] if as_asked else running).request
        now_s = self._clock.now()
        return (
            ordered.first_s < now_s
            and asked.direction is ordered.direction
            and asked.power_kw <= ordered.power_kw
            and asked.start_s <= max(ordered.start_s, now_s)
            and asked.end_s < ordered.end_s
            and asked.end_s <= running.request.end_s
        )

    async def _deactivate(self, running: Commitment, asked: ReserveRequest) -> Commitment:
        """The target keeps its course until the ramp-down, whose half-power point is the new end if there is time."""
        now_s = self._clock.now()
        is_at_once = _is_empty(asked)
        end_s = 0.0 if is_at_once else asked.end_s
        power_kw = running.power_kw if is_at_once else min(running.power_kw, asked.power_kw)
        request = replace(running.request, revision=asked.revision + _Step.SHORTENED, power_kw=power_kw)
        ramp_down = _RampDown(max(end_s - self._ramp_down_s / 2, now_s + self._preparation_s), end_s)
        waiting = self._ramp_downs.pop(request.id, None)
        if waiting and waiting.asked_end_s == end_s:
            ramp_down = waiting
        if now_s <= request.first_s:
            return await self._decide(replace(request, power_kw=0.0))
        if request.last_s <= ramp_down.at_s + self._ramp_down_s:
            return await self._decide(request)  # it is over sooner as it is
        if request.share_at(now_s) == request.share_at(ramp_down.at_s) == 1:
            return await self._decide(self._ramping_down(request, ramp_down.at_s))
        # An order has one length for both its ramps, so the short one must wait for the long one. Until then the
        # order is cut short with the long ramp, which is what holds if a restart comes between.
        self._ramp_downs[request.id] = ramp_down
        return await self._decide(replace(request, end_s=min(request.end_s, ramp_down.at_s + request.ramp_s / 2)))

    def _ramping_down(self, request: ReserveRequest, from_s: float | None = None) -> ReserveRequest:
        """Level at the present target until `from_s`, and then down to nothing."""
        now_s, half_s = self._clock.now(), self._ramp_down_s / 2
        power_kw = request.power_kw * request.share_at(now_s)
        start_s = min(request.start_s, now_s - half_s)
        end_s = (from_s or now_s) + half_s
        return replace(request, power_kw=power_kw, start_s=start_s, end_s=end_s, ramp_s=self._ramp_down_s)

    def _history(self, name: str) -> Sequence[Commitment]:
        orders = self._book().orders_since(0.0)
        return next((order.revisions for order in orders if order.latest.request.id == name), ())

    def _in_force(self, name: str) -> Commitment | None:
        return next((c for c in self._book().in_force("order", self._clock.now()) if c.request.id == name), None)


def _is_empty(asked: ReserveRequest) -> bool:
    return asked.power_kw == 0 or asked.end_s <= asked.start_s


def _is_met_by(asked: ReserveRequest, deactivation: Commitment, history: Sequence[Commitment]) -> bool:
    """Whether `asked` repeats this deactivation, which the book holds in another shape than it was asked in."""
    return _is_empty(asked) or (
        deactivation.power_kw > 0
        and asked.direction is deactivation.request.direction
        and asked.end_s <= deactivation.request.end_s
        and asked.power_kw <= max(c.request.power_kw for c in history if c.status != "rejected")
    )
