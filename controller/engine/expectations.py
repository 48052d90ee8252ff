"""The forecasts as they were read last. Ticks and answers use these, which keeps them quick."""

from dataclasses import replace

from controller.control.allocation import Circuit
from controller.control.observations import ObservationAggregator
from controller.control.projection import circuit_at
from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Direction
from controller.planning.obligations import ReserveObligations
from controller.series.forecasts import Forecasts
from controller.series.outlook import HORIZON_SLOTS, Outlook, slot_edges
from controller.series.spread import ForecastError
from controller.site.network import Network


class Expectations:
    """The latest outlook, and its values for the present quarter-hour."""

    circuit: Circuit
    """The network's limits and forecast loads in the quarter-hour that was asked for last."""

    def __init__(self, forecasts: Forecasts, network: Network, observer: ObservationAggregator) -> None:
        self._forecasts, self._network, self._observer = forecasts, network, observer
        self._outlook: Outlook | None = None
        self._start_s = -1
        self._values: dict[str | None, float] = {}

    def renew(self, edges_s: Array) -> Outlook:
        self._outlook = self._forecasts.outlook(edges_s, self._observer.latest_kw)
        self._take_slot(self._outlook, 0)
        return self._outlook

    def outlook(self, now_s: float) -> Outlook:
        return self._outlook or self.renew(slot_edges(now_s, HORIZON_SLOTS))

    def values(self, now_s: float) -> dict[str | None, float]:
        """Every series over the present quarter-hour, as the latest plan saw it if that is recent."""
        start_s, outlook = slot_of(now_s), self._outlook
        if self._start_s != start_s:
            if outlook and len(outlook) >= 2 and slot_of(outlook.edges_s[0]) == start_s - SLOT_S:
                self._take_slot(outlook, 1)
            else:
                self.renew(slot_edges(start_s, HORIZON_SLOTS))
        return self._values

    def warnings(self, now_s: float) -> list[str]:
        """One for each series that has run out."""
        outlook = self.outlook(now_s)
        return [outlook.warning(name) for name, gap in outlook.guessed.items() if gap[0]]

    def with_errors(self, obligations: ReserveObligations, outlook: Outlook) -> ReserveObligations:
        """Adds the forecast error that the plan must leave room for, where capacity or energy bids are held."""
        if any(held_kw.any() for held_kw in obligations.held_kw.values()):
            obligations = replace(obligations, error_kw=self.spread(outlook).against())
        if obligations.bid_kw:
            near = outlook.head(len(obligations.bid_kw[Direction.UP]))
            obligations = replace(obligations, bid_error_kw=self.spread(near, for_bids=True).against())
        return obligations

    def spread(self, outlook: Outlook, *, for_bids: bool = False) -> ForecastError:
        return self._forecasts.spread(outlook, self._observer.latest_kw, for_bids=for_bids)

    def _take_slot(self, outlook: Outlook, slot: int) -> None:
        self._start_s = slot_of(outlook.edges_s[slot])
        self._values = {None: 0.0}
        self._values.update((name, values.item(slot)) for name, values in outlook.series.items())
        self.circuit = circuit_at(self._network, outlook, slot)
