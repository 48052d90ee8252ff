"""The forecaster on a year of a measured home."""

from pytest import approx

from benchmarks.forecast import ausgrid, day_ahead


def test_day_ahead_load_beats_the_naive_methods_and_its_band_holds():
    trial = day_ahead([ausgrid("load")])
    assert trial.mae_kw(trial.naive_kw["yesterday"]) == approx(0.222, abs=0.0005)
    assert trial.mae_kw(trial.naive_kw["10-day median"]) == approx(0.170, abs=0.0005)
    assert trial.mae_kw(trial.quantile_kw(0.5)) < 0.170
    assert 75 <= trial.covered_percent(0.1, 0.9) <= 85
    assert abs(trial.bias_percent()) < 2
