"""What a profile cannot say as data. A profile picks one of these classes with its `logic` key."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

from drivers.codec import Value
from drivers.failures import CommandError, DeviceError
from drivers.signals import Command, Reading


class Logic:
    """Passes readings and commands through as they are."""

    needs_options: ClassVar[tuple[str, ...]] = ()
    needs_settings: ClassVar[tuple[str, ...]] = ()
    """Points that are read on connecting and with each keep-alive, for `inputs`."""
    gives: ClassVar[tuple[str, ...]] = ()
    """The names that `inputs` adds."""

    def __init__(self, options: Mapping[str, float], rated_kw: float | None) -> None:
        self.options = options
        self.rated_kw = rated_kw

    def reading(self, reading: Reading) -> Reading:
        """Correct a reading, or raise DeviceError."""
        return reading

    def inputs(self, command: Command, settings: Mapping[str, Value]) -> Mapping[str, float]:
        """Values that steps can write, besides the command's own fields."""
        return {}

    def is_at_rest(self, command: Command) -> bool:
        """Whether the command asks for what the device does anyway, and so needs no keep-alive."""
        return False


class InvertibleMeter(Logic):
    """A meter that is wired backwards also counts import as export."""

    needs_options = ("invert",)

    def reading(self, reading: Reading) -> Reading:
        if not self.options["invert"]:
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
        # The setpoint is the better witness: a room at 2.1 °C is possible, a setpoint of 2.1 °C is not.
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


LOGIC: Mapping[str, type[Logic]] = {
    "plain": Logic,
    "invertible-meter": InvertibleMeter,
    "percent-limit": PercentLimit,
    "switched-temperature-scale": SwitchedTemperatureScale,
}
