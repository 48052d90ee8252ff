"""A hot-water tank of four layers, heated at the bottom and drawn from the top."""

import math

from controller.domain.clock import HOUR_S
from controller.site.thermal import WaterHeaterSpec
from drivers.signals import Reading
from simulators.physics.constants import with_true_constants
from simulators.physics.device import Device, DeviceContext, clip

_DELAY_S = 0.5
_RAMP_S = 0.5
_WATER_KJ_PER_L_K = 4.186
_ROOM_C = 20.0
_MAINS_C = 10.0
_MIXING_S = 1800.0  # the time constant with which neighbouring layers even out
_SENSOR_WEIGHTS = (0.22, 0.28, 0.28, 0.22)  # a long pocket, which sees the ends a little less
_LAYERS = len(_SENSOR_WEIGHTS)
_THERMOSTAT_ABOVE_MAX_K = 2.0
_HYSTERESIS_K = 1.0
_STEP_RANGE_S = (0.5, 20.0)
_STEP_K = 0.1  # the warming in one step, so that a small tank takes shorter steps


class Tank(Device):
    """An electric water heater that follows a power setpoint until its own thermostat cuts it out."""

    def __init__(self, spec: WaterHeaterSpec, context: DeviceContext) -> None:
        self.spec = spec = with_true_constants(context.site, context.name, spec)
        self.layers_c = [spec.initial_c] * _LAYERS
        """From the bottom up."""
        self.temperature_c = spec.initial_c
        self.thermostat_c = spec.hottest_c + _THERMOSTAT_ABOVE_MAX_K
        self.is_cut_out = False
        self._draw_kw = context.traces[context.name]
        self._drawing_kw = 0.0
        kj_per_k = spec.litres * _WATER_KJ_PER_L_K
        self._layer_kj_per_k = kj_per_k / _LAYERS
        self._loss_per_s = spec.loss_w_per_k / 1000 / kj_per_k
        self._step_s = clip(_STEP_K * kj_per_k / spec.power_kw, *_STEP_RANGE_S)
        self._stepped_s, self._stepped_kwh = context.start_s, 0.0
        super().__init__(context.start_s, delay_s=_DELAY_S, ramp_kw_per_s=spec.power_kw / _RAMP_S)

    def reading(self) -> Reading:
        return Reading(self.at_s, power_kw=self.power_kw, temperature_c=self.temperature_c)

    def _decide(self) -> tuple[float, float]:
        self._step_layers(self.at_s - self._stepped_s, (self.import_kwh - self._stepped_kwh) * HOUR_S)
        self._stepped_s, self._stepped_kwh = self.at_s, self.import_kwh
        self._drawing_kw, until_s = self._draw_kw.piece(self.at_s)
        self.is_cut_out = self.temperature_c >= self.thermostat_c - (_HYSTERESIS_K if self.is_cut_out else 0)
        rated_kw = self.spec.power_kw
        power_kw = 0.0 if self.is_cut_out else clip(self._command.power_kw or 0.0, 0.0, rated_kw)
        if not self.spec.modulating:
            power_kw = rated_kw if power_kw >= rated_kw / 2 else 0.0
        return power_kw, min(self.at_s + self._step_s, until_s)

    def _step_layers(self, span_s: float, heat_kj: float) -> None:
        layers_c = self.layers_c
        # Mains water pushes the layers up by as much as carries the drawn heat out of the top.
        top_kj = (layers_c[-1] - _MAINS_C) * self._layer_kj_per_k
        pushed_share = clip(self._drawing_kw * span_s / top_kj, 0.0, 1.0) if top_kj > 0 else 0.0
        kept_share = math.exp(-self._loss_per_s * span_s)
        below_c = _MAINS_C
        for index, layer_c in enumerate(layers_c):
            layers_c[index] = _ROOM_C + (layer_c + pushed_share * (below_c - layer_c) - _ROOM_C) * kept_share
            below_c = layer_c
        layers_c[0] += heat_kj / self._layer_kj_per_k
        mixed_share = span_s / _MIXING_S / 2
        for index in range(_LAYERS - 1):
            rise_k = layers_c[index + 1] - layers_c[index]
            if rise_k >= 0:
                layers_c[index] += mixed_share * rise_k
                layers_c[index + 1] -= mixed_share * rise_k
            else:  # warm water under cold rises at once
                layers_c[index] += rise_k / 2
                layers_c[index + 1] -= rise_k / 2
        self.temperature_c = sum(map(float.__mul__, _SENSOR_WEIGHTS, layers_c))
