"""A SunSpec PV inverter, capped through model 123. SunSpec counts production as positive."""

from controller.site.charger import VOLTS
from drivers.signals import Command
from simulators.devices.modbus.registers.points import Point
from simulators.devices.modbus.registers.sunspec import Models, SunSpecMap, scale_factor
from simulators.physics.pv import Pv

_ASLEEP, _TRACKING, _THROTTLED, _STANDBY = 2, 4, 5, 8
_PV_TYPE = 4


class SunSpecPv(SunSpecMap):
    """An inverter that takes a limit in percent of its peak power, and drops it after the revert time."""

    kind = "pv"

    def _lay_out(self) -> None:
        self._pv = pv = self._world.device(self._device_id, Pv)
        peak_w = pv.spec.peak_kw * 1000
        w_sf = scale_factor(peak_w)
        factors = {"A_SF": scale_factor(peak_w / VOLTS), "V_SF": -1, "W_SF": w_sf, "Hz_SF": -2, "WH_SF": 0}
        models: Models = {
            103: {**factors, "PhVphA": VOLTS, "PhVphB": VOLTS, "PhVphC": VOLTS, "Evt1": 0, "Evt2": 0},
            120: {"DERTyp": _PV_TYPE, "WRtg": peak_w, "WRtg_SF": w_sf},
            121: {"WMax": peak_w, "WMax_SF": w_sf, "VRef": VOLTS, "VRef_SF": -1},
            123: {"WMaxLimPct_SF": -2},
        }
        self._chain_models("sunspec-pv", models)
        points = self._points
        self._live(points[103, "A"], lambda: -pv.power_kw * 1000 / VOLTS)
        for name in ("AphA", "AphB", "AphC"):
            self._live(points[103, name], lambda: -pv.power_kw * 1000 / VOLTS / 3)
        self._live(points[103, "W"], lambda: -pv.power_kw * 1000)
        self._live(points[103, "Hz"], lambda: self._world.meter.frequency_hz)
        self._accumulator(points[103, "WH"], lambda: pv.export_kwh * 1000)
        self._live(points[103, "St"], self._state)
        self._connected = points[123, "Conn"]
        self._percent = points[123, "WMaxLimPct"]
        self._enabled = points[123, "WMaxLim_Ena"]
        self._revert_s = points[123, "WMaxLimPct_RvrtTms"]
        self._setting(self._connected, 1, 0, 1)
        self._setting(self._percent, 100, 0, 100)
        self._setpoints = [self._percent]
        self._setting(self._enabled, 0, 0, 1)
        for point in (self._revert_s, points[123, "WMaxLimPct_WinTms"], points[123, "WMaxLimPct_RmpTms"]):
            self._setting(point, 0)

    def _state(self) -> int:
        if not self._get(self._connected):
            return _STANDBY
        if not self._pv.available_kw:
            return _ASLEEP
        return _THROTTLED if self._pv.is_curtailed else _TRACKING

    def _written(self, points: list[Point]) -> None:
        is_enabled = self._get(self._enabled)
        if any(point in (self._percent, self._enabled, self._revert_s) for point in points):
            self._start_watchdog(self._get(self._revert_s) if is_enabled else 0)
        if not self._get(self._connected):
            self._pv.command(Command(limit_kw=0.0))
        elif is_enabled:
            limit_kw = self._get(self._percent) / 100 * self._pv.spec.peak_kw
            self._pv.command(Command(limit_kw=limit_kw), self._expiry_s)
        else:
            self._pv.command(None)

    def _expired(self) -> None:
        self._put(self._enabled, 0)
