"""What one quarter-hour's energy bids are made from, and what is answered. Both are sent between processes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.domain.arrays import Array
from controller.domain.clock import SLOT_S, slot_of
from controller.domain.commitments import Commitment, Direction, ReserveRequest
from controller.domain.plan import Trajectory
from controller.markets.offers.volume import WorstCases, still_deliverable_kw, sure_kw
from controller.planning.problem import Problem
from controller.site.reserves import MfrrTable

_MIN_OF_ERROR = 0.25  # the smallest bid, as a share of the forecast error
_MIN_OF_RANGE = 0.1  # and as a share of the fast devices' range


@dataclass(frozen=True, slots=True)
class EnergyBidAnswer:
    """Each direction's volume, and what a kWh of it costs where the model could tell."""

    power_kw: Mapping[Direction, float]
    lost_kw: Mapping[tuple[int, Direction], float]
    """By start and direction: what can no longer be delivered of the closed bids."""
    cost: Mapping[Direction, float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class EnergyBidRequest:
    """The site as it is known when the bids are renewed."""

    problem: Problem
    rules: MfrrTable
    slot: int
    """Its place in the problem's horizon."""
    baseline_kw: float
    planned_kw: Array
    """The settlement power of the plan in force."""
    tracks: Mapping[str, Trajectory]
    calls: Mapping[Direction, ReserveRequest]
    """The most that may be bid."""
    cases: WorstCases
    rechecks_closed_bids: bool
    """Whether something has happened that the closed bids did not allow for."""

    @property
    def start_s(self) -> int:
        return slot_of(self.problem.outlook.edges_s[self.slot])

    def volumes(self) -> EnergyBidAnswer:
        """The answer, as far as it needs no solver."""
        power_kw = {direction: self._volume_kw(call) for direction, call in self.calls.items()}
        lost_kw: dict[tuple[int, Direction], float] = {}
        if self.rechecks_closed_bids:
            for direction, calls in self.cases.closed.items():
                left_kw = still_deliverable_kw(calls, self.cases.situation, self.rules.offer.step_kw)
                for call, kw in zip(calls, left_kw, strict=True):
                    lost_kw[int(call.request.start_s), direction] = call.power_kw - kw
        return EnergyBidAnswer({direction: float(kw) for direction, kw in power_kw.items()}, lost_kw)

    def _volume_kw(self, call: ReserveRequest) -> float:
        """An award is bid whatever follows. Anything beyond it takes only what the next slots leave."""
        if not call.power_kw:
            return 0.0
        awarded_kw = float(self.problem.obligations.held_kw[call.direction][self.slot])
        min_kw = self._min_kw(awarded_kw)
        power_kw = sure_kw(call, self.cases, self.rules, min_kw, self._later_claims(call))
        if power_kw < awarded_kw:
            return sure_kw(replace(call, power_kw=min(call.power_kw, awarded_kw)), self.cases, self.rules, min_kw)
        return power_kw

    def _later_claims(self, call: ReserveRequest) -> list[Commitment]:
        """The next slot's award, and the baselines that are set while plans still hold this bid.

        Otherwise bids that are never called would keep the stores from their own work.
        """
        situation = self.cases.situation
        held_kw = np.append(self.problem.obligations.held_kw[call.direction], [0.0, 0.0])  # none beyond the horizon
        next_kw = float(held_kw[self.slot + round((call.end_s - call.start_s) / SLOT_S)])
        following = replace(call, id="next", start_s=call.end_s, end_s=call.end_s + SLOT_S)
        end_s = min(float(situation.outlook.edges_s[-1]), max(situation.baseline_kw) + SLOT_S)
        planned = replace(following, id="plan", end_s=end_s, ramp_s=0.0)
        claims = [Commitment(planned, situation.now_s, "accepted", 0.0)]
        if next_kw > 0:
            claims.append(Commitment(following, situation.now_s, "accepted", next_kw))
        return claims

    def _min_kw(self, awarded_kw: float) -> float:
        """A small bid's tolerance would be lost in the load's movement, or in the ramp of a large call beside it."""
        error_kw = max(float(kw[self.slot]) for kw in self.cases.error_kw.values())
        min_kw = max(_MIN_OF_ERROR * error_kw, _MIN_OF_RANGE * self.problem.trimming_kw)
        if awarded_kw:
            min_kw = min(min_kw, awarded_kw)
        return max(min_kw, self.rules.offer.smallest_bid_kw)
