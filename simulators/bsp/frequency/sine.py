"""The sine tests: the measured response, in a loop with the Nordic model of the power system."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from controller.domain.arrays import Array
from controller.domain.commitments import Direction
from controller.reports.html import Plot, Section
from controller.reports.terminal import figure
from simulators.bsp.frequency.bench import SAMPLE_S, FrequencyTest, Run, Signal
from simulators.bsp.frequency.fcr import NO_RECOVERY
from simulators.bsp.frequency.page import BLUE, INK, RED, line
from simulators.bsp.verdict import Check, at_least, at_most

Phasors = NDArray[np.complex128]

_AMPLITUDE_HZ = 0.1
_LEAD_S = 30.0
_LONG_S = 70.0  # a longer period is measured over one cycle, and a shorter one over two
_ALLOWANCE = 0.95
_MARGIN = 0.43 * _ALLOWANCE
_WEAK_GRID, _USUAL_GRID = (23_000, 5.2174), (42_000, 4.5238)  # MW, and seconds of inertia


@dataclass(frozen=True, slots=True)
class Sines:
    """A product's sine tests. F is the site's response to the frequency, and G the power system's to power."""

    product: str
    centre_hz: float
    span_hz: float
    """From no response to all of it."""
    system_mw: float
    periods_s: Sequence[float]
    """The longest first."""
    directions: tuple[Direction, ...]

    def test(self) -> FrequencyTest:
        at_s = np.arange(round(self._spans_s()[-1][1] / SAMPLE_S) + 1, dtype=np.float64) * SAMPLE_S
        hz = np.full(len(at_s), self.centre_hz)
        for period_s, (from_s, to_s) in zip(self.periods_s, self._spans_s(), strict=True):
            during = (from_s <= at_s) & (at_s < to_s)
            hz[during] += _AMPLITUDE_HZ * np.sin(2 * np.pi * (at_s[during] - from_s) / period_s)
        notes = (
            "The first cycle of each period settles, and a sine is fitted to the rest. F is 1 for an ideal response.",
            "The curve F·G runs in straight lines between the periods, and from the shortest to zero.",
            "The model of the power system and the limits are from a secondary source.",
            NO_RECOVERY,
        )
        title, signal = f"{self.product.upper()} sine tests", Signal(at_s, hz)
        return FrequencyTest(title, self.product, signal, self._judge, notes, self.directions, sections=self._sections)

    def _spans_s(self) -> list[tuple[float, float]]:
        lengths_s = [period_s * (2 if period_s > _LONG_S else 3) for period_s in self.periods_s]
        return list(pairwise(np.cumsum([_LEAD_S, *lengths_s]).tolist()))

    def response(self, run: Run) -> Phasors:
        """F at each period."""
        asked = (run.hz - run.hz[0]) * run.direction.sign / self.span_hz
        phasors = []
        for period_s, (from_s, to_s) in zip(self.periods_s, self._spans_s(), strict=True):
            cycles = slice(round((from_s + period_s) / SAMPLE_S), round(to_s / SAMPLE_S))
            turning = np.exp(-2j * np.pi * run.at_s[cycles] / period_s)
            phasors.append(run.share[cycles] @ turning / (asked[cycles] @ turning))
        return np.array(phasors)

    @property
    def _s(self) -> Phasors:
        """The Laplace variable at each period."""
        return np.asarray(2j * np.pi / np.array(self.periods_s), dtype=np.complex128)

    def _grid(self, rated_mw: float, inertia_s: float) -> Phasors:
        """G at each period."""
        gain = self.system_mw / self.span_hz * 50 / rated_mw
        return np.asarray(gain / (2 * inertia_s * self._s + 0.5), dtype=np.complex128)

    def _nyquist(self, response: Phasors) -> Phasors:
        return np.append(response * self._grid(*_WEAK_GRID), 0)

    def _performance(self, response: Phasors) -> Array:
        """The closed loop's gain, as a share of what is allowed."""
        grid = self._grid(*_USUAL_GRID)
        return np.asarray(_ALLOWANCE * np.abs(grid / (1 + response * grid) / (70 * self._s + 1)), dtype=np.float64)

    def _judge(self, run: Run) -> list[Check]:
        response = self.response(run)
        curve, shares = self._nyquist(response) + 1, self._performance(response)
        starts, moves = curve[:-1], np.diff(curve)
        # How far along each segment of the curve its point nearest to -1 lies.
        along = (-(starts * moves.conj()).real / np.maximum(np.abs(moves) ** 2, 1e-12)).clip(0, 1)
        # Seen from -1, a curve that passes on the wrong side has made a whole turn when it ends.
        is_right = bool(abs(np.unwrap(np.angle(curve))[-1]) < np.pi)
        side = f"F·G passes to the {'right' if is_right else 'left'} of -1"
        margin = float(np.abs(starts + along * moves).min())
        worst = f"worst at {self.periods_s[int(shares.argmax())]:g} s"
        return [
            Check(id=run.product, check="stability", passed=is_right, note=side),
            at_least(run.product, "stability margin", margin, _MARGIN, None, "least distance from -1"),
            at_most(run.product, "performance", 100 * float(shares.max()), 100.0, "%", f"of the gain allowed; {worst}"),
        ]

    def _sections(self, run: Run) -> list[Section]:
        response = self.response(run)
        curve, shares = self._nyquist(response), 100 * self._performance(response)
        rows = [["period s", "gain of F", "phase °", "distance from -1", "performance %"]]
        for period_s, f, fg, share in zip(self.periods_s, response, curve, shares, strict=False):
            phase = float(np.angle(f, deg=True))
            rows.append([f"{period_s:g}", figure(abs(f), 3), figure(phase, 1), figure(abs(1 + fg)), figure(share)])
        circle = _MARGIN * np.exp(2j * np.pi * np.linspace(0, 1, 61)) - 1
        periods_s = np.array(self.periods_s)
        labels = {"mode": "lines+markers+text", "text": [f"{s:g} s" for s in periods_s], "textposition": "middle right"}
        nyquist = Plot(
            "Stability: the curve must pass to the right of the circle. Zoom out for the longest periods.",
            [line("F·G", curve.real, curve.imag, INK) | labels, line("Margin", circle.real, circle.imag, RED)],
            {
                "height": 440,
                "hovermode": "closest",
                "xaxis": {"title": {"text": "real"}, "range": [-4, 4]},
                "yaxis": {"title": {"text": "imaginary"}, "range": [-5.5, 1.5], "scaleanchor": "x"},
            },
        )
        gains = line("Closed loop", periods_s, shares, BLUE) | {"mode": "lines+markers"}
        performance = Plot(
            "Performance: the gain must stay below its limit.",
            [gains, line("Limit", periods_s, np.full(len(shares), 100.0), RED)],
            {"height": 280, "xaxis": {"title": {"text": "period, s"}}, "yaxis": {"title": {"text": "% of the limit"}}},
        )
        return [Section(f"{run.product}: by period", rows, plots=[nyquist, performance])]


_PERIODS_S = (70, 60, 50, 40, 25, 15, 10)
FCR_N = Sines("fcr-n", 50.0, 0.1, 600, (300, 150, 90, *_PERIODS_S), (Direction.UP,))
FCR_D = Sines("fcr-d", 49.7, 0.4, 1450, _PERIODS_S, tuple(Direction))
