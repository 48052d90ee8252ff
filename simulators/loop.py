"""The daemon's own dispatch against the simulated devices, with no sockets and as fast as it can go."""

from controller.clock import SLOT_S, slot_of
from controller.dispatch import Dispatch
from controller.planning.plan import PlanError
from controller.planning.solve import size_award, solve_checked
from controller.reserves.commitments import Commitment, Terms
from controller.reserves.delivery import Delivery
from controller.reserves.desk import granted
from controller.site.model import Site
from drivers.signals import Reading
from simulators.world import World


class ClosedLoop:
    """A solve takes no simulated time here, and commands reach the physics directly."""

    def __init__(self, site: Site, start_s: float) -> None:
        self.world, self.dispatch, self.now_s = World(site, start_s), Dispatch(site), start_s
        self.deliveries: list[Delivery] = []
        self.silent: set[str] = set()
        """Devices whose readings do not arrive."""
        self._readings: dict[str, Reading] = {}
        self._poll()
        self._tick()
        self.replan()

    def run_until(self, end_s: float) -> None:
        period_s = self.dispatch.period_s
        while self.now_s < end_s:
            quarter_s = slot_of(self.now_s) + SLOT_S
            self.now_s = min(self.now_s + period_s, quarter_s, self.dispatch.desk.next_corner_s(self.now_s), end_s)
            self.world.advance(self.now_s)
            self._poll()
            if self._tick() or self.now_s == quarter_s:
                self.replan()
            while delivery := self.dispatch.desk.take_delivery(self.now_s):
                self.deliveries.append(delivery)

    def send(self, terms: Terms) -> Commitment:
        """An order or an award, answered as the daemon would."""
        dispatch, now_s = self.dispatch, self.now_s
        if earlier := dispatch.desk.answered_before(terms, now_s):
            return earlier
        answer = dispatch.answer_at_once(terms, now_s)
        answer = answer or granted(terms, now_s, size_award(dispatch.award_problem(terms, now_s), terms))
        dispatch.enter(answer)
        if answer.status != "rejected":
            self.replan()
        return answer

    def replan(self) -> None:
        problem = self.dispatch.problem(self.now_s)
        try:
            self.dispatch.adopt(solve_checked(problem), self.now_s)
        except PlanError as error:
            self.dispatch.fall_back(problem, str(error), self.now_s)
        self._tick()

    def _poll(self) -> None:
        for name in self.dispatch.site.devices.keys() - self.silent:
            self._readings[name] = self.world.reading(name)

    def _tick(self) -> bool:
        tick = self.dispatch.tick(self.now_s, self.now_s, self._readings)
        for name in self.dispatch.assets:
            self.world.command(name, tick.setpoints[name].command if name in tick.setpoints else None)
        return tick.wants_plan
