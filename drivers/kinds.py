"""What the drivers know of each kind of device: one row for each `kind` that a profile can have."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from drivers.failures import CommandError
from drivers.signals import Command

Inputs = Mapping[str, float | str | None]
"""The values that a profile can write to its device, by name."""

INPUT_CHOICES = {"mode": ("heat", "cool"), "direction": ("charge", "discharge", "idle")}
"""The inputs that are text, with their values. A profile gives the device's code for each."""

PHASE_INPUTS = ("phases", "three_phases")
"""A charger whose profile writes one of these can switch between one phase and three."""

_MIN_CURRENT_A = 6.0


def _inputs_as_commanded(command: Command, rated_kw: float | None, step_a: float) -> Inputs:
    return {"limit_kw": command.limit_kw, "setpoint_c": command.setpoint_c, "mode": command.mode}


def _battery_inputs(command: Command, rated_kw: float | None, step_a: float) -> Inputs:
    power_kw = _number(command.power_kw, "power_kw")
    direction = "charge" if power_kw > 0 else "discharge"
    return {
        "power_kw": power_kw,
        "charge_kw": max(power_kw, 0.0),
        "discharge_kw": max(-power_kw, 0.0),
        "magnitude_kw": abs(power_kw),
        "direction": direction if power_kw else "idle",
    }


def _charger_inputs(command: Command, rated_kw: float | None, step_a: float) -> Inputs:
    """The current is rounded down, because the fuse may allow no more. No car charges below 6 A, so less pauses."""
    asked_a = _number(command.current_a, "current_a", minimum=0)
    current_a = round(math.floor(asked_a / step_a + 1e-6) * step_a, 6)
    if current_a < _MIN_CURRENT_A:
        current_a = 0.0
    if command.phases not in (None, 1, 3):
        raise CommandError(f"a charger switches between 1 and 3 phases, not to {command.phases}")
    return {
        "current_a": current_a,
        "on": float(current_a > 0),
        "sets_phases": float(command.phases is not None),
        "phases": command.phases,
        "three_phases": None if command.phases is None else float(command.phases == 3),
    }


def _heater_inputs(command: Command, rated_kw: float | None, step_a: float) -> Inputs:
    return {"power_kw": command.power_kw, "on": float(is_heater_on(command, rated_kw))}


def _relay_inputs(command: Command, rated_kw: float | None, step_a: float) -> Inputs:
    return {"on": float(_number(command.power_kw, "power_kw", minimum=0) > 0)}


def is_heater_on(command: Command, rated_kw: float | None) -> bool:
    """Whether on is nearer than off to the power asked of a heater."""
    power_kw = _number(command.power_kw, "power_kw", minimum=0)
    return power_kw > 0 and power_kw >= (rated_kw or 0) / 2


def _number(value: float | None, name: str, minimum: float = -math.inf) -> float:
    if value is None or not abs(value) < 1e12 or value < minimum:
        raise CommandError(f"the command has no {name} that this device takes")
    return value


@dataclass(frozen=True, slots=True)
class DeviceKind:
    """What every device of one kind must report, what it can be told, and which of its readings are believable."""

    must_read: tuple[str, ...]
    """The fields of a reading that its profile must give."""
    steers: str | None = None
    """What a command sets, in words for the user, unless the device can only be switched."""
    inputs: tuple[str, ...] = ()
    """The names that its profile may write."""
    inputs_of: Callable[[Command, float | None, float], Inputs] = _inputs_as_commanded
    """Their values, from a command, the rated power and the current's step. Raises CommandError."""
    is_on_off: bool = False
    """Whether it can only be switched, whatever its profile's `on_off` says."""
    may_estimate_power: bool = False
    """Whether its rating times its on/off state will do for the `power_kw` that it must read."""
    may_be_read_only: bool = False
    may_sleep: bool = False
    """Whether it is normal for it to answer without values, as an inverter does at night."""
    only_consumes: bool = False
    """Whether a negative power is discarded as implausible."""
    uncontrolled_kw: float = 0.0
    """What it may draw when left to itself, whatever its rating in the site file."""
    usual_temperature_c: tuple[float, float] = (-40.0, 100.0)
    """Outside this range, `gridkeel probe` suspects a mistake."""


KINDS: Mapping[str, DeviceKind] = {
    "meter": DeviceKind(must_read=("power_kw",), may_be_read_only=True),
    "pv": DeviceKind(
        must_read=("power_kw",),
        steers="output cap",
        inputs=("limit_kw",),
        may_be_read_only=True,
        may_sleep=True,
    ),
    "battery": DeviceKind(
        must_read=("power_kw", "soc"),
        steers="power",
        inputs=("power_kw", "charge_kw", "discharge_kw", "magnitude_kw", "direction"),
        inputs_of=_battery_inputs,
    ),
    "ev_charger": DeviceKind(
        must_read=("power_kw", "plugged"),
        steers="current",
        inputs=("current_a", "on", "sets_phases", *PHASE_INPUTS),
        inputs_of=_charger_inputs,
        only_consumes=True,
        uncontrolled_kw=23.0,  # the largest AC charger
    ),
    "water_heater": DeviceKind(
        must_read=("temperature_c",),
        steers="power",
        inputs=("power_kw", "on"),
        inputs_of=_heater_inputs,
        only_consumes=True,
        usual_temperature_c=(0.0, 100.0),
    ),
    "air_conditioner": DeviceKind(
        must_read=("temperature_c",),
        steers="setpoint",
        inputs=("setpoint_c", "mode"),
        usual_temperature_c=(-20.0, 60.0),
    ),
    "relay": DeviceKind(
        must_read=("power_kw",),
        inputs=("on",),
        inputs_of=_relay_inputs,
        is_on_off=True,
        may_estimate_power=True,
        only_consumes=True,
    ),
}
