"""A SunSpec battery inverter with no setpoint. Model 124 only sets limits on what it would do by itself."""

import math
from collections.abc import Mapping

from controller.site.charger import VOLTS
from simulators.devices.modbus.registers.home_battery import HomeBattery
from simulators.devices.modbus.registers.points import Point
from simulators.devices.modbus.registers.sunspec import Models, SunSpecMap, scale_factor
from simulators.physics.device import clip

_RUNNING = 4
_EMPTY, _DISCHARGING, _CHARGING, _FULL, _HOLDING = range(2, 7)
_CHARGE_LIMIT_BIT, _DISCHARGE_LIMIT_BIT = 1, 2


class SunSpecLimits(HomeBattery, SunSpecMap):
    """A battery that holds the grid meter at zero, within charge and discharge limits that may be negative."""

    def _lay_out(self) -> None:
        battery = self._battery
        rated_w = battery.spec.rated_kw * 1000
        w_sf = scale_factor(rated_w)
        factors = {"WChaMax_SF": w_sf, "MinRsvPct_SF": -2, "ChaState_SF": -2, "InOutWRte_SF": -2}
        models: Models = {
            103: {"PhVphA": VOLTS, "V_SF": -1, "W_SF": w_sf, "Hz_SF": -2, "St": _RUNNING, "Evt1": 0, "Evt2": 0},
            124: {"WChaMax": rated_w, **factors},
        }
        self._chain_models("sunspec-storage", models)
        points = self._points
        self._live(points[103, "W"], lambda: -battery.power_kw * 1000)
        self._live(points[103, "Hz"], lambda: self._world.meter.frequency_hz)
        self._live(points[124, "ChaState"], lambda: battery.soc * 100)
        self._live(points[124, "ChaSt"], self._state)
        self._mode = points[124, "StorCtl_Mod"]
        self._discharge_percent, self._charge_percent = points[124, "OutWRte"], points[124, "InWRte"]
        self._revert_s = points[124, "InOutWRte_RvrtTms"]
        self._from_grid = points[124, "ChaGriSet"]
        self._reserve = points[124, "MinRsvPct"]
        self._setting(self._mode, 0, 0, 3)
        self._setting(self._from_grid, 0, 0, 1)
        self._setting(self._reserve, 0, 0, 100)
        self._setpoints = [self._discharge_percent, self._charge_percent]
        for point in self._setpoints:
            self._setting(point, 100, -100, 100)
        for point in (self._revert_s, points[124, "InOutWRte_WinTms"], points[124, "InOutWRte_RmpTms"]):
            self._setting(point, 0)

    def _state(self) -> int:
        power_kw, soc = self._battery.power_kw, self._battery.soc
        if power_kw:
            return _CHARGING if power_kw > 0 else _DISCHARGING
        if soc > 0.995:
            return _FULL
        return _EMPTY if soc < 0.005 else _HOLDING

    def _accepts(self, values: Mapping[Point, float]) -> bool:
        """A pair of limits that leaves no power between them is refused, as Fronius does."""
        return sum(values.get(point, self._get(point)) for point in self._setpoints) >= 0

    def _wanted_kw(self) -> float:
        mode = int(self._get(self._mode))
        kw_per_percent = self._battery.spec.rated_kw / 100
        lowest_kw = -self._get(self._discharge_percent) * kw_per_percent if mode & _DISCHARGE_LIMIT_BIT else -math.inf
        highest_kw = self._get(self._charge_percent) * kw_per_percent if mode & _CHARGE_LIMIT_BIT else math.inf
        own_kw = self._balancing_kw()
        wanted_kw = clip(own_kw, lowest_kw, highest_kw)
        if not self._get(self._from_grid):
            wanted_kw = min(wanted_kw, max(own_kw, 0.0))
        return wanted_kw if self._battery.soc * 100 > self._get(self._reserve) else max(wanted_kw, 0.0)

    def _written(self, points: list[Point]) -> None:
        if any(point in (self._mode, *self._setpoints, self._revert_s) for point in points):
            self._start_watchdog(self._get(self._revert_s) if self._get(self._mode) else 0)
        super()._written(points)

    def _expired(self) -> None:
        self._put(self._mode, 0)
