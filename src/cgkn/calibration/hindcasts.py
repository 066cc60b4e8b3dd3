"""Hindcasts of held-out rows show up to what lead a model beats climatology.

With a the forecast's anomaly and y the truth's, a weight w gives the square error
w² a² − 2 w a y + y². The `Damping` is the ramp of weights that has the least over all the leads.
"""

from collections.abc import Sequence

import numpy as np

from cgkn.calibration.denial import Fold, filter_with_starts, hindcasts
from cgkn.models.base import Spec
from cgkn.models.parts.damping import Damping, ramp

LONGEST_HORIZONS, LONGEST_LEAD = 60, 1500
LEADS = np.unique(np.geomspace(1, LONGEST_LEAD, 34).round())
# A forecast whose square error is this share of climatology's has no skill left. One that has been
# so for three of the `LEADS` is followed no further.
NO_SKILL, PATIENCE = 0.9, 3
# An error has levelled off if it grew by less than this factor while the lead doubled.
LEVEL = 1.2
# Nothing is trusted beyond this many times the longest lead that was tested.
EXTRAPOLATION = 4
# Hindcasts are few, so giving up real signal costs this much more. Ties go to climatology.
CAUTION, TIE = 0.5, 0.002


def _sums(fold: Fold, share: float, mean: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Give Σ a², Σ a y, Σ y² and the count, for each of the `LEADS` and each kind: (4, ·, ·)."""
    model, sums = fold.model, np.zeros((4, len(LEADS), kinds.max() + 1))
    if len(mean) != len(model.spec.names):  # A fold may have other modes, which have no mean.
        mean = np.pad(mean[: model.observed], (0, model.hidden))
        kinds = np.pad(kinds[: model.observed], (0, model.hidden), constant_values=kinds[-1])
    _, rows, beliefs = filter_with_starts(fold, share)
    truth = np.delete(fold.seen, slice(model.observed, model.given), 1)
    longest = min(LONGEST_HORIZONS * model.recipe.scoring.horizon, LONGEST_LEAD)
    leads = min(longest, len(truth) - 1 - rows.min(initial=len(truth)))
    scale, without_skill = model.variable_units()[1], 0
    for i, later, found in hindcasts(fold, rows, beliefs, LEADS[leads >= LEADS], 2):
        inside = later < len(truth)
        y = (truth[later[inside]] - mean) / scale
        known = ~np.isnan(y)
        a = np.nan_to_num((found.mean[inside] - mean) / scale, nan=1e3).clip(-1e3, 1e3) * known
        y = np.nan_to_num(y)
        sums[:, i] = [np.bincount(kinds, own.sum(0)) for own in (a * a, a * y, y * y, known)]
        aa, ay, yy, _ = sums[:, i]
        without_skill = (without_skill + 1) * (aa - 2 * ay + yy >= yy).all()
        if without_skill == PATIENCE and i > 3 * PATIENCE:
            break
    return sums


def _beyond_the_tests(leads: np.ndarray, errors: np.ndarray, driven: bool) -> tuple[float, float]:
    """Give the ramp for a forecast that still has skill. Only a `driven` one can keep it."""
    last, halfway = errors[-2:].mean(), errors[leads <= leads[-1] / 2][-2:]
    if driven and len(halfway) and last < LEVEL * halfway.mean():
        return np.inf, np.inf
    start = np.ceil(leads[-1] * np.clip((0.5 / max(last, 1e-9)) ** 0.5, 1, EXTRAPOLATION))
    return start, 2 * start


def _best_ramp(sums: np.ndarray, driven: bool) -> tuple[float, float]:
    """Give its start and its end, from one kind's `sums` (4, leads)."""
    tested = sums[2] > 0
    if not tested.any():
        return np.inf, np.inf
    leads, (aa, ay, yy, counts) = LEADS[tested], sums[:, tested]
    typical = counts * yy.sum() / counts.sum()
    errors = (aa - 2 * ay + yy) / yy
    choices = np.array([0, *leads, np.ceil(1.5 * leads[-1]), 3 * leads[-1]])
    starts, ends = (choices[own, None] for own in np.triu_indices(len(choices), 1))
    w = ramp(leads, starts, ends)
    costs = w**2 * aa - 2 * w * ay + CAUTION * (1 - w) ** 2 * ay.clip(min=0) + TIE * w * typical
    # Each lead counts by its own error, so that an accurate forecast is left alone.
    best = (costs / errors.clip(1e-9, 1)).sum(1).argmin()
    if w[best, -1] > 0.5 and errors[-2:].mean() < NO_SKILL:
        return _beyond_the_tests(leads, errors, driven)
    return starts[best, 0], ends[best, 0]


def fit_damping(spec: Spec, folds: Sequence[Fold], mean: np.ndarray, kinds: np.ndarray) -> Damping:
    """The model's variables have that climatological `mean`. Those of a kind share a ramp."""
    total = sum(len(fold.seen) for fold in folds)
    sums = np.sum([_sums(fold, len(fold.seen) / total, mean, kinds) for fold in folds], 0)
    driven = spec.given > len(spec.observed)
    starts, ends = np.array([_best_ramp(own, driven) for own in np.moveaxis(sums, -1, 0)]).T
    return Damping(mean, starts[kinds], ends[kinds])
