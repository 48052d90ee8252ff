"""The site's MIP: each device's block, joined by the connection and by what was promised."""

from collections.abc import Mapping

import numpy as np

from controller.assets.base import Block, Surroundings
from controller.clock import HOUR_S
from controller.planning.algebra import Expr
from controller.planning.model import Model, Penalty
from controller.planning.problem import Problem
from controller.reserves.commitments import Direction
from controller.series.model import Mask

_MARGIN = 0.1  # of an award, held on top where there is room, against forecast error
_KEEP_BASELINE_WEIGHT = 3.0  # above what arbitrage could gain, below any promise


class SiteModel:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.model = problem, Model()
        outlook = problem.outlook
        net_load_kw = sum((problem.bounds[name].low_kw for name in problem.pv), outlook["load"])
        around = Surroundings(outlook, np.maximum(-net_load_kw, 0.0))
        self.blocks: Mapping[str, Block] = {
            name: asset.formulate(self.model, problem.states[name], problem.bounds[name], around)
            for name, asset in problem.assets.items()
        }
        self.grid = self._connect()
        self._follow_baseline()

    def _connect(self) -> Expr:
        """The power balance, the bill and the connection's limits."""
        model, problem, outlook = self.model, self.problem, self.problem.outlook
        slots, hours, connection = len(outlook), outlook.hours, problem.connection
        least_kw, most_kw = problem.grid_limits_kw
        bounds = problem.bounds.values()
        import_max = sum((b.high_kw for b in bounds), outlook["load"]).clip(0.0, most_kw)
        export_max = (-sum((b.low_kw for b in bounds), outlook["load"])).clip(0.0, -least_kw)
        bought, sold = model.variables(slots, high=import_max), model.variables(slots, high=export_max)
        grid = bought - sold
        model.require(grid.equals(Expr.sum([Expr.of(outlook["load"]), *(b.power for b in self.blocks.values())])))
        model.pay(bought * (outlook["buy"] * hours) - sold * (outlook["sell"] * hours))

        if (inverted := outlook["sell"] >= outlook["buy"] + 1e-9).any():  # buying to sell would pay
            model.either(bought * inverted, sold * inverted, import_max, export_max)
            model.require((bought * export_max + sold * import_max)[inverted] <= (import_max * export_max)[inverted])
        for flow, most, limit_kw in (
            (bought, import_max, connection.import_kw),
            (sold, export_max, connection.export_kw),
        ):
            if (at_risk := most > limit_kw).any():
                model.penalise(model.excess(flow[at_risk] - limit_kw) * hours[at_risk], Penalty.CONNECTION)
        return grid

    def _follow_baseline(self) -> None:
        """Where the baseline is frozen, the meter is to read the baseline plus what is ordered."""
        model, duties = self.model, self.problem.duties
        frozen = ~np.isnan(duties.baseline_kw)
        above, below = model.variables(int(frozen.sum())), model.variables(int(frozen.sum()))
        model.require(self.grid[frozen].equals(above - below + (duties.baseline_kw + duties.ordered_kw)[frozen]))
        off_kwh = (above + below) * self.problem.outlook.hours[frozen]
        is_held = sum(duties.held_kw.values(), np.zeros(len(frozen))) > 0
        model.penalise(off_kwh * (duties.is_ordered | is_held)[frozen], Penalty.ORDER)
        model.penalties.append(off_kwh * _KEEP_BASELINE_WEIGHT)

    def hold_awards(self, direction: Direction) -> Expr | None:
        """Keep the awarded capacity at hand. Returns the power that is missing in each awarded slot."""
        held_kw = self.problem.duties.held_kw[direction]
        if not (slots := held_kw > 0).any():
            return None
        missing = self.model.variables(int(slots.sum()), high=held_kw[slots])
        self.model.penalise(missing * self.problem.outlook.hours[slots], Penalty.HOLD)
        margin = self.model.variables(len(missing), high=_MARGIN * held_kw[slots])
        self.model.dislike(margin * -self.problem.outlook.hours[slots])
        self.hold(direction, slots, held_kw[slots] - missing + margin)
        return missing

    def hold(self, direction: Direction, slots: Mask, wanted: Expr) -> None:
        """In `slots`, the devices together can move by `wanted`, and keep that up for `call_hours`."""
        model, problem = self.model, self.problem
        hours, call_hours = problem.outlook.hours[slots], problem.duties.call_hours
        # A device's share lasts a clock hour. One for each slot would make the solve several times slower.
        hour_of_slot = np.unique(problem.outlook.edges_s[:-1][slots] // HOUR_S, return_inverse=True)[1]
        shares = [Expr.of(np.zeros(len(wanted)))]
        for name, block in self.blocks.items():
            bounds = problem.bounds[name]
            if not (bounds.high_kw > bounds.low_kw)[slots].any():
                continue
            share = model.repeated(hour_of_slot)
            room = block.power - bounds.low_kw if direction is Direction.UP else bounds.high_kw - block.power
            model.require(share <= room[slots])
            if block.spare_kwh is not None:
                model.require(share.trailing_sum(hours, call_hours) <= block.spare_kwh(direction)[slots])
            shares.append(share)
        model.require(Expr.sum(shares) >= wanted)
        least_kw, most_kw = problem.grid_limits_kw
        room = self.grid - least_kw if direction is Direction.UP else most_kw - self.grid
        model.require(wanted <= room[slots])
