"""Choosing for how many rows a filter may hold its covariance."""

from collections.abc import Callable

import numpy as np

from cgkn.scoring.metrics import coverage, nrmse

INTERVALS = (2, 3, 4, 5, 6, 8, 10, 12)
# The DA error and the coverage may move by this share, which leaves new rows some room under 1 %.
TOLERANCE = 0.0075


@np.errstate(all="ignore")
def longest_interval(
    truth: np.ndarray, estimate: Callable[[int], tuple[np.ndarray, np.ndarray]]
) -> int:
    """`estimate` gives the mean and the standard deviation of the `truth`, for an interval."""

    def scores(interval: int) -> np.ndarray:
        mean, std = estimate(interval)
        return np.array([nrmse(truth, mean), coverage(truth, mean, std).value])

    exact, chosen = scores(1), 1
    for interval in INTERVALS:
        if not (np.abs(scores(interval) / exact - 1) <= TOLERANCE).all():
            break
        chosen = interval
    return chosen
