"""Keeps batteries from charging from the grid, from exporting, or from feeding cars, where that is forbidden."""

import math
from collections.abc import Mapping
from functools import partial

from controller.assets.operation import clamp
from controller.control.device_allocation import HOUSE_RULE, INVERTER, Branch, DeviceAllocation
from controller.control.merit_order import SETTLED_KW, set_power
from controller.site.network import HouseRules, Network

_CHARGING_KW = 0.1  # a charger draws less than this by itself


class HouseRuleKeeper:
    """Gives each battery that has rules its permitted range, for one allocation."""

    def __init__(
        self, network: Network, branches: Mapping[str, Branch], others_kw: Mapping[str, float], blind: frozenset[str]
    ) -> None:
        """`others_kw` has the devices that count as load. Behind a `blind` node's meter, nothing can be vouched for."""
        self._others_kw = others_kw
        self.batteries: list[DeviceAllocation] = []
        for name, rules in network.house_rules.items():
            node = network.node_of[name].name
            for device in branches[node].devices:
                if device.asset.id == name:
                    device.permitted_kw = partial(self._permitted_kw, rules, device, branches[node], node in blind)
                    self.batteries.append(device)

    def _permitted_kw(
        self, rules: HouseRules, battery: DeviceAllocation, branch: Branch, is_blind: bool
    ) -> tuple[float, float]:
        rest_kw = 0.0 if is_blind else branch.flow_kw - battery.expected_kw
        low_kw = -math.inf if rules.grid_export else min(-rest_kw, 0.0)
        high_kw = math.inf if rules.grid_charging else max(-rest_kw, 0.0)
        for inverter in (own for own, _ in battery.branches if own.name == INVERTER and not rules.grid_charging):
            if branch.flow_kw - inverter.flow_kw + inverter.low_kw > SETTLED_KW:
                high_kw = 0.0  # the site imports, however much sun there is
        if rules.unfed_cars:
            cars_kw = {**self._others_kw, **{device.asset.id: device.expected_kw for device in branch.devices}}
            # What a silent charger draws cannot be told from the house's load.
            if (fed_kw := sum(cars_kw.get(name, math.inf) for name in rules.unfed_cars)) > _CHARGING_KW:
                low_kw = max(low_kw, min(fed_kw - rest_kw, 0.0))
        return low_kw, high_kw

    def offenders(self) -> list[DeviceAllocation]:
        return [device for device in self.batteries if abs(_permitted_power_kw(device) - device.asked_kw) > SETTLED_KW]

    def enforce(self) -> None:
        """Cuts each battery back to what it may do."""
        for device in self.offenders():
            set_power(device, _permitted_power_kw(device), device.envelope.safe, HOUSE_RULE)


def _permitted_power_kw(device: DeviceAllocation) -> float:
    assert device.permitted_kw is not None
    return clamp(device.asked_kw, *device.permitted_kw())
