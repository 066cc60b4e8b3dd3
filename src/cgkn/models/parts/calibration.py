"""The calibration, which turns a model's own variance into one that matches its errors.

For each of the user's columns, and for the filter, the smoother and the forecast alike,

    variance = error × (w₀ + w₁ own / usual + w₂ surprise + w₃ slow surprise)
             + w₄ excess + climate × (w₅ dark² + w₆ slow dark²)

`error` is the column's typical square error out of sample, and `climate` its variance in training.
`own` is the model's variance, `usual` that in an ordinary row, and `excess` what a gap or a
forecast adds to it. `cgkn.inference.signs` has the surprise and the dark. No weight is negative.

The longer a sensor is silent, the nearer the variance must come to the error plus the `reliance` on
that sensor, which is what the square error grows by without it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgkn.models.parts.climate import VARIANCE_CEILING

USES = ("filter", "smoother", "forecast")
TERMS, ORDINARY_TERMS = 7, 4
# The own variance counts as excess from this many times the usual, and as a ratio up to that many.
EXCESS_FROM, LARGEST_RATIO = 2.0, 4.0


class Sizes(NamedTuple):
    """Three variances of each column, in the data's units."""

    error: np.ndarray
    usual: np.ndarray
    climate: np.ndarray


def terms(own: np.ndarray, signs: np.ndarray, sizes: Sizes) -> list[np.ndarray]:
    """What the weights multiply, for `own` variances (T, columns) and `signs` (T, ·)."""
    error, usual, climate = sizes
    surprise, slow_surprise, dark, slow_dark = signs.T[:4, :, None]
    ratio = np.minimum(own / np.where(usual > 0, usual, np.inf), LARGEST_RATIO)
    excess = np.maximum(own - EXCESS_FROM * usual, 0)
    ordinary = [error, error * ratio, error * surprise, error * slow_surprise]
    return [*ordinary, excess, climate * dark**2, climate * slow_dark**2]


def ceiling(own: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The most that the terms beyond the ordinary ones may add."""
    return np.maximum(VARIANCE_CEILING * sizes.climate, own)


@dataclass(frozen=True)
class Calibration:
    """`weights` are (uses, terms, kinds), and `kinds` gives each column's. A field's cells are of
    one kind, and so are a ring's sites. `sizes` is (3, columns), as in `Sizes`. `reliance` is
    (sensors, columns), or has no rows if it was not measured.

    `smoother_share` (model's hidden,) is the part of the smoother's correction that is applied.
    """

    weights: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    reliance: np.ndarray
    smoother_share: np.ndarray

    def variance(
        self, own: np.ndarray, signs: np.ndarray, use: str, columns: np.ndarray
    ) -> np.ndarray:
        """Of some `columns`, from the model's `own` (T, columns)."""
        sizes = Sizes(*self.sizes[:, columns])
        weights = self.weights[USES.index(use)][:, self.kinds[columns]]
        parts = [w * term for w, term in zip(weights, terms(own, signs, sizes), strict=True)]
        added = np.minimum(sum(parts[ORDINARY_TERMS:]), ceiling(own, sizes))
        variance = sum(parts[:ORDINARY_TERMS]) + added
        if use == "forecast" or not len(self.reliance):
            return variance
        silences = signs[:, 4:]
        least = (
            silences.max(1)[:, None] ** 2 * sizes.error + silences**2 @ self.reliance[:, columns]
        )
        return np.maximum(variance, least)

    def on_ring(self, sites: int) -> "Calibration":
        """A ring's, for that many sites."""
        columns = np.repeat([0, -1], sites)
        shares = self.smoother_share[np.zeros(sites, int)]
        kinds, sizes, reliance = (a[..., columns] for a in (self.kinds, self.sizes, self.reliance))
        return Calibration(self.weights, kinds, sizes, reliance, shares)


@dataclass(frozen=True)
class Format2Calibration:
    """What models from files of formats 1 and 2 have instead. `cgkn.inference.format2` applies it.

    In the model's scaled units, and pooled over the sites of a ring:

    gain, floor   (2, hidden): variance = gain × own + floor, for the filter and the smoother
    share         (hidden,): as `Calibration.smoother_share`
    lead_factor   (leads, variables): the forecast's error over the ensemble's spread
    cells         (3, cells): a further gain, usual spread and floor for each cell of any modes
    """

    gain: np.ndarray
    floor: np.ndarray
    share: np.ndarray
    lead_factor: np.ndarray
    cells: np.ndarray

    def on_ring(self, sites: int) -> "Format2Calibration":
        return self
