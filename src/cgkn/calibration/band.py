"""The band of an estimate is a regression of its square error on what the filter knows.

For each of the user's columns, and for the filter, the smoother and the forecast alike,

    variance = error × (w₀ + w₁ own / usual + w₂ innovation)
             + w₃ excess × gap + w₄ climatology × outage²

The first part serves while the observations come as in training, and the rest where they fail.
`Scales` has the error, usual and climatology, and `cgkn.observations.statistics` the rest. `own` is
the filter's variance, and `excess` what a gap or a forecast adds to the usual one. No weight is
negative. As a sensor stays silent, the variance comes to the error plus its impact at least.
A forecast that keeps only a share w of its anomaly has  w × variance + (1 − w)² × climatology.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cgkn.calibration.outputs import Outputs
from cgkn.constants import Constants
from cgkn.filters.base import Filter
from cgkn.filters.estimate import Estimate
from cgkn.models.base import Spec
from cgkn.observations.statistics import Statistics

USES = ("filter", "smoother", "forecast")


class Calibration(ABC):
    """A calibration is a set of arrays, which a model file holds by name.

    `smoother_share` (the model's hidden,) is the part of the smoother's correction that is applied.
    """

    smoother_share: np.ndarray

    @abstractmethod
    def variance(self, estimate: Estimate, outputs: Outputs) -> np.ndarray:
        """Give that of the errors (T, the outputs' columns)."""

    @abstractmethod
    def on_ring(self, sites: int) -> "Calibration":
        """Give a ring's calibration for another number of sites."""

    @abstractmethod
    def fits(self, spec: Spec) -> bool:
        """Say whether the arrays have the shapes that such a model needs."""

    def adapted(self, method: Filter) -> Filter:
        """Give the filter whose estimates it calibrates."""
        return method


def band(estimate: Estimate, outputs: Outputs, calibration: Calibration | None) -> np.ndarray:
    """Give the standard deviations: zero for what was measured, and NaN wherever the mean is."""
    if calibration is None:
        variance = outputs.variance(estimate)
    else:
        variance = calibration.variance(estimate, outputs)
    measured = outputs.measured(estimate)
    variance[:, : measured.shape[1]][measured] = 0
    variance[np.isnan(estimate.std).any(1)] = np.nan
    if outputs.basis is not None:
        variance[:, len(outputs.direct) :][:, np.isnan(outputs.basis.centre)] = np.nan
    return np.sqrt(variance)


class Scales(NamedTuple):
    """Each column has these variances, in the data's units.

    error         its typical square error in cross-validation
    usual         the filter's own variance in a row without gaps
    climatology   its variance in training
    impact        (watched sensors, columns): what its square error grows by without each sensor
    """

    error: np.ndarray
    usual: np.ndarray
    climatology: np.ndarray
    impact: np.ndarray


class Terms(NamedTuple):
    """The weights multiply the `ordinary` terms, and those for `failures`. The second kind
    may add no more than the `ceiling`. Each term is (T, columns), or broadcasts to that."""

    ordinary: dict[str, np.ndarray]
    failures: dict[str, np.ndarray]
    ceiling: np.ndarray


@dataclass(frozen=True)
class VarianceRegression(Calibration):
    """`weights` are (uses, terms, kinds), and `kinds` gives each column's. A field's cells are of
    one kind, and so are a ring's sites. `scales` stacks the rows of `Scales`."""

    weights: np.ndarray
    kinds: np.ndarray
    scales: np.ndarray
    smoother_share: np.ndarray
    TERMS: ClassVar[int] = 5

    @staticmethod
    def terms(own: np.ndarray, statistics: Statistics, scales: Scales, fixed: Constants) -> Terms:
        error, usual, climatology, impact = scales
        ratio = np.minimum(own / np.where(usual > 0, usual, np.inf), fixed.band.largest_ratio)
        excess = np.maximum(own - fixed.band.excess_from * usual, 0)
        ordinary = {
            "error": error,
            "own variance": error * ratio,
            "innovation": error * statistics.innovation[:, :1],
        }
        failures = {
            "gap": excess * np.minimum(statistics.gap, 1),
            "outage": climatology * statistics.outage[:, :1] ** 2,
        }
        most = fixed.filter.variance_ceiling * np.maximum(climatology, impact.sum(0))
        return Terms(ordinary, failures, np.maximum(most, own))

    def variance(self, estimate: Estimate, outputs: Outputs) -> np.ndarray:
        assert estimate.statistics is not None
        columns, constants = outputs.columns, outputs.spec.constants
        error, usual, climatology = self.scales[:3, columns]
        scales = Scales(error, usual, climatology, self.scales[3:, columns])
        terms = self.terms(outputs.variance(estimate), estimate.statistics, scales, constants)
        weights = iter(self.weights[USES.index(estimate.use)][:, self.kinds[columns]])
        ordinary = sum(next(weights) * term for term in terms.ordinary.values())
        added = sum(next(weights) * term for term in terms.failures.values())

        # No experiment is as long as a real failure can be, so the whole impact comes anyway.
        reached = np.expm1(-estimate.statistics.silence / constants.band.silence_horizons) ** 2
        least = reached.max(1, initial=0)[:, None] * error + reached @ scales.impact
        variance = np.maximum(ordinary + np.minimum(added, terms.ceiling), least)
        if estimate.kept is None:
            return variance
        # Cells share the weight of the last of the model's variables.
        kept = estimate.kept[:, np.pad(outputs.direct, (0, len(outputs.cells)), constant_values=-1)]
        without_skill = constants.filter.variance_ceiling * climatology
        variance = np.where(kept < 1, np.minimum(variance, without_skill), variance)
        return kept * variance + (1 - kept) ** 2 * climatology

    def on_ring(self, sites: int) -> "VarianceRegression":
        before = len(self.kinds) - len(self.smoother_share)
        hidden = np.tile(np.arange(len(self.smoother_share) // before), sites)
        columns = np.append(np.zeros(sites, int), before + hidden)
        by_column = self.kinds[columns], self.scales[:, columns]
        return type(self)(self.weights, *by_column, self.smoother_share[hidden])

    def fits(self, spec: Spec) -> bool:
        columns, kinds = len(Outputs.of(spec).columns), self.weights.shape[-1]
        by_column = (columns,), (3 + spec.watched, columns)
        shapes = (len(USES), self.TERMS, kinds), *by_column, (len(spec.hidden),)
        agreeing = tuple(array.shape for array in vars(self).values()) == shapes
        return agreeing and self.kinds.min() >= 0 and self.kinds.max() < kinds
