"""The default forecaster against ARMA-GARCH, by pinball loss over 19 quantiles. It needs the extra `garch`.

    python -m benchmarks.forecast_garch ["Ausgrid load" ...]

Both are scored on the same days: those on which ARMA-GARCH has a model.
"""

import sys
from collections.abc import Sequence

import numpy as np

from benchmarks.figures import Figure, report
from benchmarks.forecast import FIRST_DAY, Home, data_sets
from controller.domain.arrays import Array
from controller.domain.clock import DAY_S, SLOT_S
from controller.reports.terminal import console, table
from controller.series.learner.garch import GarchLearner

LEVELS = np.linspace(0.05, 0.95, 19)
HOMES = {"Ausgrid load": 1, "Ausgrid PV": 1, "CityLearn load": 6, "CityLearn PV": 3}
"""How many of each set, from its first: a fit takes seconds."""


def pinball_kw(quantiles_kw: Array, actual_kw: Array) -> float:
    """The mean over levels and steps. The levels are on the axis before the last."""
    errors_kw = actual_kw[..., None, :] - quantiles_kw
    return float(np.maximum(LEVELS[:, None] * errors_kw, (LEVELS[:, None] - 1) * errors_kw).mean())


def score(homes: Sequence[Home]) -> tuple[int, list[float]]:
    """The days scored. Then ours and the paper's: from midnight, from noon to midnight, and the 10-90 % band."""
    rows = []
    for home in homes:
        ours, garch = home.learner(), home.learner(GarchLearner)
        assert isinstance(garch, GarchLearner)
        for day, day_kw in list(enumerate(home.days_kw()))[FIRST_DAY:]:
            losses_kw, inside = [], []
            for actual_kw, from_s in ((day_kw, 0), (day_kw[len(day_kw) // 2 :], DAY_S // 2)):
                edges_s = home.start.timestamp() + day * DAY_S + np.arange(from_s, DAY_S + 1, SLOT_S, dtype=float)
                for learner in (ours, garch):
                    quarters_kw = learner.quantiles(edges_s[0], edges_s, LEVELS.tolist())
                    quantiles_kw = quarters_kw.reshape(len(LEVELS), len(actual_kw), -1).mean(axis=2)
                    losses_kw.append(pinball_kw(quantiles_kw, actual_kw))
                    is_inside = (quantiles_kw[1] <= actual_kw) & (actual_kw <= quantiles_kw[-2])
                    inside.append(is_inside[actual_kw > 0].sum())
            if garch.model is not None:
                rows.append([*losses_kw, *inside[:2], (day_kw > 0).sum(), garch.model.is_fitted.mean()])
    means = np.mean(rows, axis=0)
    return len(rows), [*means[:4], *(100 * means[4:6] / means[6]), 100 * means[7]]


def main() -> int:
    sets, figures = data_sets(), []
    grid = table("data", "days", "ours", "GARCH", "noon: ours", "GARCH", "10-90 %: ours", "GARCH", "fitted %")
    for name in sys.argv[1:] or HOMES:
        days, scores = score(sets[name][: HOMES[name]])
        grid.add_row(name, str(days), *(f"{kw:.4f}" for kw in scores[:4]), *(f"{share:.0f}" for share in scores[4:]))
        figures.append(Figure(f"{name}: our pinball loss over GARCH's", scores[0] / scores[1], "", at_most=1))
    console().print(grid)
    return report(figures)


if __name__ == "__main__":
    sys.exit(main())
