"""AR(1)-GARCH(1,1) for each time of day, from day to day, with dynamic conditional correlation between the times."""

from dataclasses import dataclass

import numpy as np

from controller.domain.arrays import Array, Mask

_MAX_SIGMAS = 3.0  # a kettle at an hour that is always quiet says little about the evening


@dataclass(frozen=True, eq=False)
class Dcc:
    """A fitted model. Its arrays hold a value for each time of day that `is_fitted`."""

    is_fitted: Mask
    mean_kw: Array
    phi: Array
    """The share of a day's deviation from the mean that the next day keeps."""
    omega: Array
    alpha: Array
    beta: Array
    variance: Array
    """Of the shocks, over the days that were fitted."""
    shock_weight: float = 0.0
    correlation_weight: float = 0.0
    """DCC's a and b: the weights of the latest shocks, and of the day before's correlation."""

    def shocks(self, days_kw: Array) -> tuple[Array, Array]:
        """Each day's shocks in standard deviations, 0 where unknown, and the next day's variance."""
        deviation_kw = days_kw - self.mean_kw
        shocks_kw = deviation_kw[1:] - self.phi * np.nan_to_num(deviation_kw[:-1])
        added = self.omega + self.alpha * np.where(np.isnan(shocks_kw), self.variance, shocks_kw**2)
        variances = [self.variance]
        for row in added:
            variances.append(row + self.beta * variances[-1])
        return np.nan_to_num(shocks_kw / np.sqrt(variances[:-1])), variances[-1]

    def correlation(self, shocks: Array) -> Array:
        """The next day's correlation: the recursion Q' = (1 - a - b) Q̄ + a z z' + b Q, from Q̄, as one weighted sum."""
        days, times = shocks.shape
        recent = self.shock_weight * self.correlation_weight ** np.arange(days)[::-1]
        moments = (shocks.T * (recent + (1 - recent.sum()) / days)) @ shocks
        sizes = np.sqrt(moments.diagonal()).clip(1e-9)
        # With hardly more days than times of day, the sample's own matrix is close to singular.
        correlation: Array = moments / np.outer(sizes, sizes) * days / (days + times)
        np.fill_diagonal(correlation, 1.0)
        return correlation

    def forecast(self, days_kw: Array, days: int) -> tuple[Array, Array]:
        """Means and standard deviations, a row for each day from the last of `days_kw`, which is known in part."""
        past_kw, today_kw = days_kw[:-1, self.is_fitted], days_kw[-1, self.is_fitted]
        shocks, shock_variance = self.shocks(past_kw)
        deviation_kw = self.phi * np.nan_to_num(past_kw[-1] - self.mean_kw)
        variance = shock_variance
        seen = ~np.isnan(today_kw)
        if seen.any():  # condition the normal distribution on what today has shown
            correlation = self.correlation(shocks.clip(-_MAX_SIGMAS, _MAX_SIGMAS))
            sigma_kw = np.sqrt(variance)
            gains = np.linalg.solve(correlation[np.ix_(seen, seen)], correlation[seen])
            surprises = ((today_kw - self.mean_kw - deviation_kw) / sigma_kw)[seen].clip(-_MAX_SIGMAS, _MAX_SIGMAS)
            deviation_kw = np.where(seen, today_kw - self.mean_kw, deviation_kw + sigma_kw * (surprises @ gains))
            variance = variance * (1 - (gains * correlation[seen]).sum(axis=0)).clip(0)
        means_kw, sigmas_kw = np.full((2, days, len(self.is_fitted)), np.nan)
        for day in range(days):
            means_kw[day, self.is_fitted] = self.mean_kw + deviation_kw
            sigmas_kw[day, self.is_fitted] = np.sqrt(variance)
            shock_variance = self.omega + (self.alpha + self.beta) * shock_variance
            deviation_kw, variance = self.phi * deviation_kw, self.phi**2 * variance + shock_variance
        return means_kw, sigmas_kw
