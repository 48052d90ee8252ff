"""The true constants of a simulated room or tank. The controller knows only the site file's, or its own defaults."""

from typing import TypeVar

from controller.site.device_table import DeviceTable
from controller.site.model import Site
from controller.site.simulation import SimulatedDevice
from controller.site.thermal import AirConditionerSpec, WaterHeaterSpec

Spec = TypeVar("Spec", bound=DeviceTable)

_TIMES_DEFAULT = {"time_constant_h": 0.6, "gain_c_per_kw": 1.3, "loss_w_per_k": 1.6}
"""No real room or tank has just the controller's defaults."""


def with_true_constants(site: Site, name: str, spec: Spec) -> Spec:
    """Each constant is that of `[simulation.devices.ID]`, or else the device's own, or else not the default."""
    if isinstance(spec, AirConditionerSpec):
        assumed = dict(zip(("time_constant_h", "gain_c_per_kw"), spec.constants, strict=True))
    elif isinstance(spec, WaterHeaterSpec):
        assumed = {"loss_w_per_k": spec.loss_w_per_k}
    else:
        return spec
    simulated = site.simulation.devices.get(name, SimulatedDevice())
    true = {key: value * _TIMES_DEFAULT[key] for key, value in assumed.items() if key not in spec.model_fields_set}
    true |= {key: value for key in assumed if (value := getattr(simulated, key)) is not None}
    return spec.model_copy(update=true)
