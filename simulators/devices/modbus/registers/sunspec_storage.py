"""A SunSpec battery inverter, steered by the setpoint of model 704. SunSpec counts discharge as positive."""

from controller.site.charger import VOLTS
from drivers.signals import Command
from simulators.devices.modbus.registers.points import Point
from simulators.devices.modbus.registers.sunspec import Models, SunSpecMap, scale_factor
from simulators.physics.battery import Battery

_THREE_PHASE, _RUNNING = 2, 3
_WATTS_MODE = 1
_FIXED_W_BIT = 0b10
_REVERTS = {"WSetEna": "WSetEnaRvrt", "WSet": "WSetRvrt", "WSetPct": "WSetPctRvrt"}


class SunSpecStorage(SunSpecMap):
    """A battery that takes a setpoint in watts or percent, and goes to its revert values after the revert time."""

    kind = "battery"

    def _lay_out(self) -> None:
        self._battery = battery = self._world.device(self._device_id, Battery)
        spec = battery.spec
        rated_w, capacity_wh = spec.rated_kw * 1000, spec.capacity_kwh * 1000
        w_sf = scale_factor(rated_w)
        state = {"ACType": _THREE_PHASE, "St": 1, "InvSt": _RUNNING, "ConnSt": 1, "Alrm": 0, "LNV": VOLTS}
        ratings = {
            "WMaxRtg": rated_w,
            "WMax": rated_w,
            "WChaRteMaxRtg": spec.charge_kw * 1000,
            "WDisChaRteMaxRtg": spec.discharge_kw * 1000,
            "CtrlModes": _FIXED_W_BIT,
        }
        models: Models = {
            701: {**state, "V_SF": -1, "Hz_SF": -3, "W_SF": w_sf, "TotWh_SF": 0},
            702: {**ratings, "W_SF": w_sf},
            # WSet has 32 bits. Its finer factor also catches a client that takes W_SF for it.
            704: {"WSet_SF": w_sf - 1, "WSetPct_SF": -1},
            713: {"WHRtg": capacity_wh, "SoH": 100, "Sta": 0, "WH_SF": scale_factor(capacity_wh), "Pct_SF": -2},
        }
        self._chain_models("sunspec-storage", models)
        points = self._points
        self._live(points[701, "W"], lambda: -battery.power_kw * 1000)
        self._live(points[701, "Hz"], lambda: self._world.meter.frequency_hz)
        self._counter(points[701, "TotWhInj"], lambda: battery.export_kwh * 1000)
        self._counter(points[701, "TotWhAbs"], lambda: battery.import_kwh * 1000)
        self._live(points[713, "WHAvail"], lambda: battery.soc * capacity_wh)
        self._live(points[713, "SoC"], lambda: battery.soc * 100)
        self._live(points[704, "WSetRvrtRem"], self._remaining_s, is_sensed=False)
        for name in ("WSetEna", "WSetEnaRvrt", "WSetMod"):
            self._setting(points[704, name], 0, 0, 1)
        for name in ("WSetPct", "WSetPctRvrt"):
            self._setting(points[704, name], 0, -100, 100)
        for name in ("WSet", "WSetRvrt", "WSetRvrtTms"):
            self._setting(points[704, name], 0)
        self._setpoints = [points[704, "WSet"], points[704, "WSetPct"]]
        self._restarts = {points[704, name] for name in (*_REVERTS, "WSetRvrtTms")}

    def _written(self, points: list[Point]) -> None:
        if not self._restarts.isdisjoint(points):
            self._start_watchdog(self._control("WSetRvrtTms") if self._control("WSetEna") else 0)
        self._battery.command(self._command(*_REVERTS), self._expiry_s, self._command(*_REVERTS.values()))

    def _expired(self) -> None:
        for name, revert in _REVERTS.items():
            self._put(self._points[704, name], self._control(revert))

    def _control(self, name: str) -> float:
        return self._get(self._points[704, name])

    def _command(self, enabled: str, watts: str, percent: str) -> Command | None:
        """What the points of these names ask for."""
        if not self._control(enabled):
            return None
        if self._control("WSetMod") == _WATTS_MODE:
            return Command(power_kw=-self._control(watts) / 1000)
        return Command(power_kw=-self._control(percent) / 100 * self._battery.spec.rated_kw)
