import asyncio
import subprocess
import sys
import threading
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from pydantic import ValidationError
from pytest import approx

from benchmarks.forecast_garch import pinball_kw
from controller.series import feed
from controller.series.forecasts import Forecasts
from controller.series.learner import Learner, dcc_fit, garch
from controller.series.learner.dcc import Dcc
from controller.series.learner.garch import GarchLearner
from drivers.common.errors import InputError
from simulators.replay.knowledge import RecordingFeed
from tests.kit import T0, site

UTC, DAY = ZoneInfo("UTC"), 86400
NOW = 14 * 1465 * DAY  # a day of refitting
EDGES = NOW + 900.0 * np.arange(97)


def model(times, **keys):
    values = {"mean_kw": 2, "phi": 0.5, "omega": 0.1, "alpha": 0.2, "beta": 0.5, "variance": 1} | keys
    return Dcc(np.ones(times, bool), **{key: np.full(times, float(value)) for key, value in values.items()})


def mornings(days):
    """AR(1) about 5 kW with shocks of 0.5 kW, and 6 kW on the last day."""
    random, values_kw = np.random.default_rng(3), [5.0]
    for _ in range(days - 2):
        values_kw.append(5 + 0.7 * (values_kw[-1] - 5) + random.normal(0, 0.5))
    return np.array([*values_kw, 6.0])


def taught(kind=GarchLearner, days=100, later_kw=5.0):
    days_kw = np.column_stack(([*mornings(days), later_kw], np.ones(days + 1)))  # afternoons are 1 kW
    learner = kind("load", UTC)
    learner.learn(NOW + 900.0 * np.arange(-96 * days, 96), days_kw.repeat(48))
    return learner


def test_mean_and_variance_follow_the_recursions():
    # The shock is 4 - 2 = 2, so h = 0.1 + 0.2 * 4 + 0.5 * 1 = 1.4, and then 0.1 + 0.7 * 1.4 = 1.08.
    means, sigmas = model(1).forecast(np.array([[2.0], [4.0], [np.nan]]), 2)
    assert means.ravel() == approx([3, 2.5])
    assert sigmas.ravel() ** 2 == approx([1.4, 0.25 * 1.4 + 1.08])


def test_the_morning_corrects_the_evening_by_their_correlation():
    # Both had the same shocks on 6 days, so the correlation is 1, shrunk to 6 / (6 + 2).
    days_kw = np.array([[2, 2], *[[3, 3], [1, 1]] * 3, [4, np.nan]])
    means, sigmas = model(2, phi=0, omega=1, alpha=0, beta=0).forecast(days_kw, 1)
    assert (means[0, 1], sigmas[0, 1] ** 2) == approx((2 + 0.75 * 2, 1 - 0.75**2))
    days_kw[-1, 0] = 100  # counts as three standard deviations
    assert model(2, phi=0, omega=1, alpha=0, beta=0).forecast(days_kw, 1)[0][0, 1] == approx(2 + 0.75 * 3)


def test_correlation_is_dynamic_only_where_it_changes():
    common, own = np.random.default_rng(0).normal(size=(2, 100, 12))
    steady = (common[:, :1] + own) / 2**0.5
    flipping = np.where(np.arange(100)[:, None] < 50, 1, (-1) ** np.arange(12)) * (0.95 * common[:, :1] + 0.3 * own)
    assert dcc_fit.fit_correlation(steady)[0] <= 0.02
    assert dcc_fit.fit_correlation(flipping)[0] >= 0.1


def test_it_finds_a_known_process_from_the_past_alone():
    pytest.importorskip("arch")
    low, middle, high = quantiles_kw = taught().quantiles(NOW, EDGES, [0.16, 0.5, 0.84])
    # Shocks of one size leave GARCH nothing to add to least squares.
    before, after = mornings(100)[:-1], mornings(100)[1:]
    line = np.polynomial.Polynomial.fit(before, after, 1)
    assert (middle[0], (high - low)[0] / 2) == approx((line(6), np.std(after - line(before))), abs=0.05)
    assert middle[60] == approx(taught(Learner).quantiles(NOW, EDGES, [0.5])[0, 60])  # no variance to model
    assert (taught(later_kw=50).quantiles(NOW, EDGES, [0.16, 0.5, 0.84]) == quantiles_kw).all()
    assert taught().expected(NOW, EDGES)[:48] == approx(middle[:48])
    assert taught().expected(NOW, EDGES, latest_kw=9)[0] == approx(middle[0] + (9 - middle[0]) * np.exp(-450 / 1200))


@pytest.mark.parametrize(("days", "fits"), [(27, 0), (28, 1)])
def test_the_usual_day_stands_in_for_a_short_history_or_a_failed_fit(monkeypatch, days, fits):
    calls = []

    def fail(days_kw):
        calls.append(days_kw)
        raise np.linalg.LinAlgError

    monkeypatch.setattr(dcc_fit, "fit", fail)
    learner = taught(days=days)
    for _ in range(2):
        assert (learner.expected(NOW, EDGES) == taught(Learner, days).expected(NOW, EDGES)).all()
    assert len(calls) == fits


def test_an_event_loop_does_not_wait_for_the_fit(monkeypatch):
    pytest.importorskip("arch")
    may_fit, elsewhere = threading.Event(), garch._fit_elsewhere
    monkeypatch.setattr(garch, "_fit_elsewhere", lambda days_kw: may_fit.wait(30) and elsewhere(days_kw))
    learner = taught()

    async def forecast():
        return learner.expected(NOW, EDGES)

    assert (asyncio.run(forecast()) == taught(Learner).expected(NOW, EDGES)).all()
    (fitting,) = (thread for thread in threading.enumerate() if thread.name == "garch")
    may_fit.set()
    fitting.join()
    assert asyncio.run(forecast()) == approx(taught().expected(NOW, EDGES), abs=1e-4)


def test_the_site_file_chooses_it_also_for_a_replay(monkeypatch):
    monkeypatch.setattr(feed, "find_spec", lambda name: True)
    home = site({}, load_kw={"forecaster": "garch"}, simulation={"load_kw": 1.0})
    for forecasts in (Forecasts(home), RecordingFeed(home, T0).engine.forecasts):
        assert isinstance(forecasts.feeds["load"].learner, GarchLearner)
        assert forecasts.outlook(EDGES).warnings() == []
    monkeypatch.setattr(feed, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"forecast.load_kw.forecaster.*\[garch\]"):
        Forecasts(home)
    with pytest.raises(InputError, match=r"prices.buy.forecaster.*only load"):
        Forecasts(site({}, buy={"forecaster": "garch"}))
    with pytest.raises(ValidationError, match="not learned"):
        site({}, load_kw={"value": 1, "forecaster": "garch"})


def test_forecasts_do_not_import_arch():
    code = "import sys, controller.series.forecasts, controller.series.learner.garch; sys.exit('arch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_pinball_loss_of_a_point_forecast_is_half_its_error():
    assert pinball_kw(np.ones((19, 2)), np.array([3.0, 0.0])) == approx((2 + 1) / 2 / 2)
