"""Estimates the ARMA-GARCH-DCC model, also as the daemon's child process. Only this module imports `arch`."""

import pickle
import warnings
from dataclasses import replace

import numpy as np

from controller.domain import child_process
from controller.domain.arrays import Array
from controller.series.learner.dcc import Dcc

_MIN_VARYING = 0.2  # of the days must differ from the median, or there is no variance to model
# The candidates for the DCC's two weights: that of the latest day's shocks, and that of the correlation before it.
_WEIGHTS = [(0.0, 0.0)] + [
    (shock_weight, correlation_weight)
    for shock_weight in (0.01, 0.02, 0.05, 0.1, 0.2)
    for correlation_weight in (0, 0.5, 0.75, 0.9, 0.95)
    if shock_weight + correlation_weight < 1
]


def fit(days_kw: Array) -> Dcc:
    """A row for each day, with NaN where unknown. Raises ValueError if no time of day can be fitted."""
    distinct = {column.tobytes(): column for column in days_kw.T}  # an hourly record has each column twice
    found = {key: _fit_one(column[~np.isnan(column)]) for key, column in distinct.items()}
    rows = [found[column.tobytes()] for column in days_kw.T]
    if not any(rows):
        raise ValueError("no time of day varies, or none converged")
    mean_kw, phi, omega, alpha, beta, variance = np.array([row for row in rows if row]).T
    model = Dcc(np.array([row is not None for row in rows]), mean_kw, phi, omega, alpha, beta, variance)
    shock_weight, correlation_weight = fit_correlation(model.shocks(days_kw[:, model.is_fitted])[0])
    return replace(model, shock_weight=shock_weight, correlation_weight=correlation_weight)


def _fit_one(values_kw: Array) -> tuple[float, ...] | None:
    """AR(1)-GARCH(1,1) for one time of day: mean, phi, omega, alpha, beta and variance. None if it has no fit."""
    from arch.univariate import ARX, GARCH

    if not len(values_kw) or (np.abs(values_kw - np.median(values_kw)) > 1e-6).mean() < _MIN_VARYING:
        return None
    centre_kw, scale_kw = values_kw.mean(), values_kw.std()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = ARX((values_kw - centre_kw) / scale_kw, lags=1, volatility=GARCH(1, 0, 1), rescale=False)
        result = model.fit(disp="off", show_warning=False)
    constant, phi, omega, alpha, beta = params = np.asarray(result.params)
    if result.convergence_flag or not np.isfinite(params).all() or abs(phi) >= 1:
        return None
    mean_kw = centre_kw + scale_kw * constant / (1 - phi)
    variance = np.nanmean(np.square(result.resid))
    return mean_kw, phi, max(omega, 1e-8) * scale_kw**2, max(alpha, 0), max(beta, 0), max(variance, 1e-8) * scale_kw**2


def fit_correlation(shocks: Array) -> tuple[float, float]:
    """The likeliest weights on a grid, compared on neighbouring pairs: the whole matrix would need far more days."""
    left, right = shocks[:, :-1], shocks[:, 1:]
    products = np.stack((left**2, right**2, left * right), axis=1)
    shock_weight, correlation_weight = np.array(_WEIGHTS).T[..., None, None]
    usual = products.mean(axis=0)
    moments = usual + 0 * shock_weight  # a copy for each candidate
    misfit = np.zeros(len(_WEIGHTS))
    for today in products:
        rho = (moments[:, 2] / np.sqrt(moments[:, 0] * moments[:, 1]).clip(1e-9)).clip(-0.999, 0.999)
        misfit += (np.log(1 - rho**2) + (today[0] + today[1] - 2 * rho * today[2]) / (1 - rho**2)).sum(axis=1)
        moments = (1 - shock_weight - correlation_weight) * usual + shock_weight * today + correlation_weight * moments
    return _WEIGHTS[int(misfit.argmin())]


if __name__ == "__main__":
    child_process.serve(lambda days_kw: pickle.dumps(fit(days_kw)), nice=10)
