"""A battery's charge limit, which falls in steps as it fills."""

from itertools import combinations

from controller.site.battery import BatterySpec


class Taper:
    """The charge limit as a function of the SOC, for the control loop and as linear constraints for the planner."""

    def __init__(self, spec: BatterySpec) -> None:
        self._spec = spec
        self.steps = [step for step in spec.charge_limits if step.soc < spec.soc_max and step.kw < spec.charge_kw]
        """Those that can bind."""

    def steady_kw(self, soc: float, hours: float) -> float:
        """The most that can be held for `hours`: each step is either obeyed or not reached."""
        max_kw = self._spec.charge_kw
        kw_per_soc = self._spec.capacity_kwh / self._spec.charge_efficiency / hours
        for step in self.steps:
            max_kw = min(max_kw, max(step.kw, (step.soc - soc) * kw_per_soc))
        return max_kw

    def lines(self, top_soc: float) -> list[tuple[float, float]]:
        """The tightest straight lines above the steps, as kW at an SOC of 0 and kW per unit of SOC."""
        socs = [*(step.soc for step in self.steps), top_soc]
        corners = list(zip(socs, [self._spec.charge_kw, *(step.kw for step in self.steps)], strict=True))
        lines = []
        for (left_soc, left_kw), (right_soc, right_kw) in combinations(corners, 2):
            slope = (right_kw - left_kw) / (right_soc - left_soc)
            if all(kw <= left_kw + slope * (soc - left_soc) + 1e-9 for soc, kw in corners):
                lines.append((left_kw - slope * left_soc, slope))
        return lines
