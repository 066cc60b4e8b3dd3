"""The calibration, which turns a model's own variance into one that matches its errors.

For each of the user's columns, and for the filter, the smoother and the forecast alike,

    variance = error × (w₀ + w₁ own / usual + w₂ surprise + w₃ slow surprise)
             + w₄ excess × gap + climate × (w₅ dark² + w₆ slow dark²) + w₇ Σ silence² × reliance

`error` is the column's typical square error out of sample, and `climate` its variance in training.
`own` is the model's variance, `usual` that in an ordinary row, and `excess` what a gap or a
forecast adds to it. The `reliance` on a sensor is what the square error grows by without it.
`cgkn.inference.signs` has the surprise, the dark, the gap and the silence.
No weight is negative.

No rehearsal is as long as a real failure can be. So whatever the weights, as a sensor stays silent
the variance comes to the error plus the reliance at least.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgkn.models.parts.climate import VARIANCE_CEILING

USES = ("filter", "smoother", "forecast")
TERMS, ORDINARY_TERMS = 8, 4
SHARED_SIGNS = 5
# That least variance takes this many times as long to build up as the silence does.
SLOWER = 8
# The own variance counts as excess from this many times the usual, and as a ratio up to that many.
EXCESS_FROM, LARGEST_RATIO = 2.0, 16.0


class Sizes(NamedTuple):
    """Variances of each column, in the data's units. `reliance` is (watched sensors, columns)."""

    error: np.ndarray
    usual: np.ndarray
    climate: np.ndarray
    reliance: np.ndarray


def _silences(signs: np.ndarray, sizes: Sizes) -> np.ndarray:
    """From the horizons for which each sensor has been silent. A forecast has none."""
    horizons = (
        signs[:, SHARED_SIGNS:]
        if signs.shape[1] > SHARED_SIGNS
        else np.zeros((len(signs), len(sizes.reliance)))
    )
    return -np.expm1(-np.stack([horizons, horizons / SLOWER]))


def terms(own: np.ndarray, signs: np.ndarray, sizes: Sizes) -> list[np.ndarray]:
    """What the weights multiply, for `own` variances (T, columns) and `signs` (T, ·)."""
    error, usual, climate, reliance = sizes
    surprise, slow_surprise, dark, slow_dark, gap = signs.T[:SHARED_SIGNS, :, None]
    ratio = np.minimum(own / np.where(usual > 0, usual, np.inf), LARGEST_RATIO)
    excess = np.maximum(own - EXCESS_FROM * usual, 0) * np.minimum(gap, 1)
    ordinary = [error, error * ratio, error * surprise, error * slow_surprise]
    lacking = _silences(signs, sizes)[0] ** 2 @ reliance
    return [*ordinary, excess, climate * dark**2, climate * slow_dark**2, lacking]


def ceiling(own: np.ndarray, sizes: Sizes) -> np.ndarray:
    """The most that the terms beyond the ordinary ones may add."""
    return np.maximum(VARIANCE_CEILING * np.maximum(sizes.climate, sizes.reliance.sum(0)), own)


@dataclass(frozen=True)
class Calibration:
    """`weights` are (uses, terms, kinds), and `kinds` gives each column's. A field's cells are of
    one kind, and so are a ring's sites. `sizes` is (3 + watched sensors, columns), as in `Sizes`.

    `smoother_share` (model's hidden,) is the part of the smoother's correction that is applied.
    """

    weights: np.ndarray
    kinds: np.ndarray
    sizes: np.ndarray
    smoother_share: np.ndarray

    def variance(
        self, own: np.ndarray, signs: np.ndarray, use: str, columns: np.ndarray
    ) -> np.ndarray:
        """Of some `columns`, from the model's `own` (T, columns)."""
        error, usual, climate = self.sizes[:3, columns]
        sizes = Sizes(error, usual, climate, self.sizes[3:, columns])
        weights = self.weights[USES.index(use)][:, self.kinds[columns]]
        parts = [w * term for w, term in zip(weights, terms(own, signs, sizes), strict=True)]
        added = np.minimum(sum(parts[ORDINARY_TERMS:]), ceiling(own, sizes))
        slow = _silences(signs, sizes)[1] ** 2
        least = slow.max(1, initial=0)[:, None] * error + slow @ sizes.reliance
        return np.maximum(sum(parts[:ORDINARY_TERMS]) + added, least)

    def on_ring(self, sites: int) -> "Calibration":
        """A ring's, for that many sites."""
        columns = np.repeat([0, -1], sites)
        shares = self.smoother_share[np.zeros(sites, int)]
        return Calibration(self.weights, self.kinds[columns], self.sizes[:, columns], shares)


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
