"""What an assimilation or a forecast gives."""

from typing import NamedTuple

import numpy as np


class Checks(NamedTuple):
    """How well a closed-loop filter's forecasts met the readings, in the data's units.

    By row: the `log_likelihood` of its readings, and whether the track was `lost`. By reading: its
    `innovation`, which is its value less the forecast of it, and that one's expected `sigma`.
    By variable: the `errors` that were estimated for readings which came without one.
    """

    log_likelihood: np.ndarray
    lost: np.ndarray
    innovation: np.ndarray
    sigma: np.ndarray
    errors: np.ndarray


class Estimate(NamedTuple):
    """Mean and standard deviation, both (T, variables), in the data's units.

    From the row `diverged_at` on, if there is one, both are NaN. A closed-loop filter also gives
    the `covariance` (T, hidden, hidden) of its modes, and its `checks`.
    """

    mean: np.ndarray
    std: np.ndarray
    diverged_at: int | None = None
    covariance: np.ndarray | None = None
    checks: Checks | None = None

    def hidden_spread(self, observed: int) -> np.ndarray:
        """The most that is known of the hidden variables' errors, as `Basis.std` takes it."""
        return self.std[:, observed:] if self.covariance is None else self.covariance

    def from_row(self, first: int, first_reading: int) -> "Estimate":
        """Without some first rows, and their readings."""
        covariance, checks = self.covariance, self.checks
        if checks is not None:
            by_row = (array[first:] for array in checks[:2])
            by_reading = (array[first_reading:] for array in checks[2:4])
            checks = Checks._make([*by_row, *by_reading, checks.errors])
        covariance = None if covariance is None else covariance[first:]
        return Estimate(self.mean[first:], self.std[first:], None, covariance, checks)

    def followed_by(self, later: "Estimate") -> "Estimate":
        """Neither may have diverged."""
        covariance, checks = later.covariance, later.checks
        if covariance is not None and self.covariance is not None:
            covariance = np.concatenate([self.covariance, covariance])
        if checks is not None and self.checks is not None:
            pairs = zip(self.checks[:-1], checks[:-1], strict=True)
            checks = Checks._make([*map(np.concatenate, pairs), checks.errors])
        mean, std = np.vstack([self.mean, later.mean]), np.vstack([self.std, later.std])
        return Estimate(mean, std, None, covariance, checks)
