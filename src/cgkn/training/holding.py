"""Validation chooses for how many rows a filter may hold its covariance."""

from collections.abc import Callable

import numpy as np

from cgkn.calibration.band import band
from cgkn.filters.assimilation import assimilate
from cgkn.models.base import StochasticModel
from cgkn.scoring.metrics import coverage, nrmse
from cgkn.scoring.protocol import ScoringSet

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


def choose_covariance_interval(model: StochasticModel, scoring: ScoringSet | None) -> list[str]:
    """Hold a banded covariance for as many rows as validation allows, and give a note of that."""
    if model.recipe.filter.covariance_every or scoring is None or not model.can_hold_covariance:
        return []

    def estimate(interval: int) -> tuple[np.ndarray, np.ndarray]:
        model.change_settings(covariance_every=interval)
        found = [assimilate(model, observations) for observations in scoring.observations]
        stds = [band(one, scoring.outputs, model.calibration) for one in found]
        return scoring.da_part([one.mean for one in found]), scoring.da_part(stds)

    interval = longest_interval(scoring.da_part(scoring.truths), estimate)
    model.change_settings(covariance_every=interval)
    return [f"The filter steps its covariance every {interval} row(s), as validation chose."]
