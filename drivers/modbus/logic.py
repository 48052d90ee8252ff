"""What a profile cannot say as data. A profile picks one of these classes with its `logic` key."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from drivers.failures import CommandError, DeviceError
from drivers.kinds import is_heater_on
from drivers.modbus.codec import Value
from drivers.modbus.memory import DeviceHistory
from drivers.signals import Command, Reading


class Logic:
    """The calculations that one model of device needs. This base passes readings and commands through as they are."""

    needs_options: ClassVar[tuple[str, ...]] = ()
    needs_settings: ClassVar[tuple[str, ...]] = ()
    """Points that are read before each new command and keep-alive, for `inputs`."""
    needs_points: ClassVar[tuple[str, ...]] = ()
    """Points that are read with each poll, for `measured`."""
    gives: ClassVar[tuple[str, ...]] = ()
    """The names that `inputs` adds."""

    def __init__(self, options: Mapping[str, float], rated_kw: float | None, history: DeviceHistory) -> None:
        self.options = options
        self.rated_kw = rated_kw
        self.history = history

    @property
    def is_inverted(self) -> bool:
        return False

    def measured(self, values: Mapping[str, Value]) -> Mapping[str, float | None]:
        """Fields of the reading that take more than one point to work out."""
        return {}

    def reading(self, reading: Reading) -> Reading:
        """Correct a reading, or raise DeviceError."""
        return reading

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        """Values that steps can write, besides the command's own fields."""
        return {}

    def advance(self, command: Command | None, now_s: float) -> float:
        """Called with each command before `inputs`, and with None at a release. Returns when to call it again."""
        return math.inf

    def is_at_rest(self, command: Command) -> bool:
        """Whether the command asks for what the device does anyway, and so needs no keep-alive."""
        return False


class InvertibleMeter(Logic):
    """A meter that is wired backwards also counts import as export."""

    needs_options = ("invert",)

    @property
    def is_inverted(self) -> bool:
        return bool(self.options["invert"])

    def reading(self, reading: Reading) -> Reading:
        if not self.is_inverted:
            return reading
        power_kw = None if reading.power_kw is None else 0.0 - reading.power_kw
        return replace(reading, power_kw=power_kw, import_kwh=reading.export_kwh, export_kwh=reading.import_kwh)


class PercentLimit(Logic):
    """An output cap that the inverter takes as a share of its own maximum."""

    needs_settings = ("max_power",)
    gives = ("limit_percent", "limit_enabled")

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        if command.limit_kw is None or math.isnan(command.limit_kw):
            raise CommandError("the command has no limit_kw")
        if self.is_at_rest(command):
            return {"limit_percent": 100, "limit_enabled": 0}
        reported = settings.get("max_power")
        max_kw = reported if isinstance(reported, float) and reported > 0 else self.rated_kw
        if not max_kw:
            raise CommandError("the inverter does not report its maximum power, and no rating is given")
        return {"limit_percent": min(max(100 * command.limit_kw / max_kw, 0), 100), "limit_enabled": 1}

    def is_at_rest(self, command: Command) -> bool:
        return command.limit_kw == math.inf


class SwitchedTemperatureScale(Logic):
    """A DIP switch sets the scale and no register shows it, so a wrong one must be caught before a write."""

    needs_options = ("temperature_scale",)

    def reading(self, reading: Reading) -> Reading:
        # The setpoint is the better test: a room at 2.1 °C is possible, a setpoint of 2.1 °C is not.
        coldest_room_c = 5 if reading.setpoint_c is None else -20
        for name, value, low, high in (
            ("setpoint", reading.setpoint_c, 8, 40),
            ("room temperature", reading.temperature_c, coldest_room_c, 60),
        ):
            if value is not None and not low <= value <= high:
                raise DeviceError(
                    f"the {name} reads {value:g} °C; set the gateway to Celsius, and match "
                    f"options.temperature_scale (now {self.options['temperature_scale']:g}) to its DIP switch"
                )
        return reading


class PercentRate(Logic):
    """A battery whose power is pinned between two limits, each a share of its greatest charging power."""

    needs_settings = ("max_power",)
    gives = ("charge_percent", "discharge_percent")

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        max_kw = settings.get("max_power")
        if command.power_kw is None or not isinstance(max_kw, float) or max_kw <= 0:
            return {}
        percent = min(max(100 * command.power_kw / max_kw, -100), 100)
        return {"charge_percent": percent, "discharge_percent": -percent}


class AcInputSetpoint(Logic):
    """Victron's setpoint holds at the inverter's AC input, so it must cover the loads on its output too."""

    needs_options = ("phases",)
    needs_settings = ("load_l1", "load_l2", "load_l3")
    gives = ("l1_kw", "l2_kw", "l3_kw")

    def reading(self, reading: Reading) -> Reading:
        # What is invalid reads as 0. With no SOC either, that is a lost battery and not an idle one.
        return replace(reading, power_kw=None) if reading.soc is None and not reading.power_kw else reading

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        if command.power_kw is None:
            raise CommandError("the command has no power_kw")
        share_kw = command.power_kw / max(self.options["phases"], 1)
        loads = zip(self.gives, map(settings.get, self.needs_settings), strict=True)
        return {name: share_kw + load_kw for name, load_kw in loads if isinstance(load_kw, float)}


class DirectionBits(Logic):
    """Sungrow's firmwares disagree on the sign of the battery's power, but not on the bits that tell its direction."""

    needs_points = ("power", "flow")
    _CHARGING, _DISCHARGING = 0b010, 0b100
    _IDLE_KW = 0.1

    def measured(self, values: Mapping[str, Value]) -> Mapping[str, float | None]:
        power_kw, flow = values.get("power"), values.get("flow")
        if not isinstance(power_kw, float) or not isinstance(flow, float):
            return {"power_kw": None}
        direction = int(flow) & (self._CHARGING | self._DISCHARGING)
        if direction == self._CHARGING:
            return {"power_kw": abs(power_kw)}
        if direction == self._DISCHARGING:
            return {"power_kw": 0.0 - abs(power_kw)}
        return {"power_kw": 0.0 if abs(power_kw) < self._IDLE_KW else None}


class SgReady(Logic):
    """A heat pump's SG Ready inputs. On raises its targets. Off is normal running, or a block if the owner allows."""

    needs_options = ("allow_block", "force_on")
    gives = ("input_1", "input_2")
    _INPUTS: ClassVar = {"blocked": (0, 1), "normal": (0, 0), "raised": (1, 0), "forced": (1, 1)}
    _HOLD_S = 600.0
    _LONGEST_BLOCK_S = 7200.0
    _BLOCKS_PER_DAY = 3
    _state = "normal"

    def advance(self, command: Command | None, now_s: float) -> float:
        entered = [(at_s, state) for state in self._INPUTS for at_s in self.history.of(f"sg {state}", now_s)]
        # Of two changes in one instant, the release came last.
        since_s, self._state = max(entered, key=lambda e: (e[0], e[1] == "normal"), default=(-math.inf, self._state))
        wanted = self._wanted(command, now_s)
        if self._state == "blocked" and now_s >= since_s + self._LONGEST_BLOCK_S:
            wanted = "normal"
        # A release cannot wait: there may be nobody left to finish it.
        if wanted != self._state and (command is None or now_s >= since_s + self._HOLD_S):
            since_s, self._state = now_s, wanted
            self.history.add(f"sg {wanted}", now_s)
        ends_s = (since_s + self._HOLD_S, since_s + self._LONGEST_BLOCK_S)
        return next((end_s for end_s in ends_s if end_s > now_s), now_s + self._HOLD_S)

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        return dict(zip(self.gives, self._INPUTS[self._state], strict=True))

    def _wanted(self, command: Command | None, now_s: float) -> str:
        if command is None:
            return "normal"
        if is_heater_on(command, self.rated_kw):
            return "forced" if self.options["force_on"] else "raised"
        has_blocks_left = self._state == "blocked" or len(self.history.of("sg blocked", now_s)) < self._BLOCKS_PER_DAY
        return "blocked" if self.options["allow_block"] and has_blocks_left else "normal"


LOGIC: Mapping[str, type[Logic]] = {
    "plain": Logic,
    "invertible-meter": InvertibleMeter,
    "percent-limit": PercentLimit,
    "percent-rate": PercentRate,
    "ac-input-setpoint": AcInputSetpoint,
    "direction-bits": DirectionBits,
    "sg-ready": SgReady,
    "switched-temperature-scale": SwitchedTemperatureScale,
}
