"""The filter's draws say how errors go together, and the calibrated band how large they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cgkn.blocks import columns_at
from cgkn.calibration.band import Calibration, band
from cgkn.calibration.denial import MEMBERS, Fold, typical_observations
from cgkn.calibration.outputs import Outputs
from cgkn.calibration.regression import band_scale
from cgkn.filters.assimilation import assimilate, filter_of

MOST_ROWS, MOST_CELLS = 600, 5000
# The part that a field's members have in common is widened by no more than this.
LARGEST_INFLATION = 3.0


def _standardised(anomalies: np.ndarray) -> np.ndarray:
    spread = np.sqrt((anomalies**2).mean(0))
    return np.asarray(anomalies / np.where(spread > 0, spread, 1))


def calibrated_members(
    outputs: Outputs,
    draws: np.ndarray,
    mean: np.ndarray,
    std: np.ndarray,
    rng: np.random.Generator,
    inflation: float = 1.0,
) -> np.ndarray:
    """Give one row's members (members, columns), from `draws` of the model's variables.

    They have the estimate's `mean` and `std`, before any bounds. What modes leave out of a cell is
    drawn as white noise, and what the columns have in common is widened by the `inflation`.
    """
    values = replace(outputs, bounds=None).of_values(draws)
    if (basis := outputs.basis) is not None and basis.floor.any():
        white = rng.standard_normal((len(draws), len(basis.floor)))
        values[:, len(outputs.direct) :] += np.sqrt(basis.floor) * basis.scale * white
    anomalies = _standardised(values - values.mean(0))
    if inflation != 1 and (varies := std > 0).any():
        common = anomalies[:, varies].mean(1, keepdims=True)
        anomalies = _standardised(anomalies + (inflation - 1) * common)
    members = mean + std * anomalies
    if outputs.bounds is None:
        return np.asarray(members)
    # What was measured stays as it came, even beyond a bound.
    return np.where(std > 0, members.clip(*outputs.bounds[:, outputs.columns]), members)


def _area_errors(
    fold: Fold, calibration: Calibration, spans: Sequence[slice], smooth: bool, most_rows: int
) -> np.ndarray:
    """Give the error of each field's mean, over the members' spread in it: (rows, fields)."""
    model, rng = fold.model, np.random.default_rng(0)
    method, given = filter_of(model), model.given - model.observed
    rows = fold.whole[-fold.lead_in - most_rows :]
    observations = typical_observations(model.spec, rows)
    estimate = assimilate(model, observations, smooth=smooth)
    found = np.full((len(rows), len(spans)), np.nan)
    if estimate.diverged_at is not None:
        return found
    estimate = estimate.with_correction(np.resize(calibration.smoother_share, model.hidden))
    draws = method.sample(observations, MEMBERS, 0, smooth)
    for field, span in enumerate(spans):
        outputs = Outputs.of(model.spec).at(span)
        outputs = outputs.at(slice(None, None, 1 + len(outputs.columns) // MOST_CELLS))
        means, stds = outputs.mean(estimate), band(estimate, outputs, calibration)
        truth = columns_at(rows, given + outputs.columns)
        for row in range(fold.lead_in, len(rows)):
            members = calibrated_members(outputs, draws[:, row], means[row], stds[row], rng)
            errors = members - truth[row]
            if (known := ~np.isnan(errors[0])).any() and (areas := errors[:, known].mean(1)).std():
                found[row, field] = areas.mean() / areas.std()
    return found


def area_inflations(
    folds: Sequence[Fold], calibration: Calibration, spans: Sequence[slice]
) -> np.ndarray:
    """Errors may go together over a field more than the filter knows. For the fields in those
    `spans` of the columns, give the inflations (fields, 2) that make the band of their mean hold,
    in the filter and in the smoother."""
    found = np.ones((len(spans), 2))
    model = folds[0].model
    most_rows = max(1, min(MOST_ROWS, filter_of(model).affordable_rows) // len(folds))
    for use, smooth in enumerate((False, True) if spans else ()):
        by_fold = [_area_errors(fold, calibration, spans, smooth, most_rows) for fold in folds]
        shares = np.repeat([fold.weight for fold in folds], [*map(len, by_fold)])
        for field, errors in enumerate(np.vstack(by_fold).T):
            independent = len(errors) / model.recipe.scoring.horizon
            found[field, use] = band_scale(errors, shares, independent)
    return found.clip(1, LARGEST_INFLATION)
