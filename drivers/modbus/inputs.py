"""The values that a profile's command steps can write, worked out from a command."""

import math
from collections.abc import Mapping

from drivers.failures import CommandError
from drivers.modbus.codec import Value
from drivers.modbus.schema import ProfileFile
from drivers.signals import Command

MIN_CURRENT_A = 6.0
INPUTS: Mapping[str, tuple[str, ...]] = {
    "meter": (),
    "pv": ("limit_kw",),
    "battery": ("power_kw", "charge_kw", "discharge_kw", "magnitude_kw", "direction"),
    "ev_charger": ("current_a", "on"),
    "water_heater": ("power_kw", "on"),
    "air_conditioner": ("setpoint_c", "mode"),
}
CODES = {"mode": ("heat", "cool"), "direction": ("charge", "discharge", "idle")}
"""The inputs that are words, for which a point gives the numbers."""


def inputs_of(command: Command, file: ProfileFile, rated_kw: float | None) -> Mapping[str, Value]:
    """Raises CommandError where the command is not one for this kind of device."""
    match file.kind:
        case "battery":
            power_kw = _number(command.power_kw, "power_kw")
            return {
                "power_kw": power_kw,
                "charge_kw": max(power_kw, 0.0),
                "discharge_kw": max(-power_kw, 0.0),
                "magnitude_kw": abs(power_kw),
                "direction": "charge" if power_kw > 0 else "discharge" if power_kw < 0 else "idle",
            }
        case "ev_charger":
            current_a = _valid_current_a(_number(command.current_a, "current_a", minimum=0), file.current_step_a)
            return {"current_a": current_a, "on": float(current_a > 0)}
        case "water_heater":
            return {"power_kw": command.power_kw, "on": float(is_on(command, rated_kw))}
    return {"limit_kw": command.limit_kw, "setpoint_c": command.setpoint_c, "mode": command.mode}


def is_on(command: Command, rated_kw: float | None) -> bool:
    """Whether on is nearer than off to the power asked of a heater."""
    power_kw = _number(command.power_kw, "power_kw", minimum=0)
    return power_kw > 0 and power_kw >= (rated_kw or 0) / 2


def _valid_current_a(asked_a: float, step_a: float) -> float:
    """Rounded down, because the fuse may have no more. No car charges below 6 A, so less is a pause."""
    current_a = round(math.floor(asked_a / step_a + 1e-6) * step_a, 6)
    return current_a if current_a >= MIN_CURRENT_A else 0.0


def _number(value: float | None, name: str, minimum: float = -math.inf) -> float:
    if value is None or not abs(value) < 1e12 or value < minimum:
        raise CommandError(f"the command has no {name} that this device takes")
    return value
