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

    def from_row(self, first: int) -> "Estimate":
        """Without some first rows, which must have had no readings."""
        covariance, checks = self.covariance, self.checks
        if checks is not None:
            checks = checks._replace(
                log_likelihood=checks.log_likelihood[first:], lost=checks.lost[first:]
            )
        covariance = None if covariance is None else covariance[first:]
        return Estimate(self.mean[first:], self.std[first:], None, covariance, checks)
