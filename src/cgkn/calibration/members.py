"""The filter's draws say how errors go together, and the calibrated band how large they are."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cgkn.blocks import loaded
from cgkn.calibration.band import Calibration, band
from cgkn.calibration.denial import MEMBERS, Fold, typical_observations
from cgkn.calibration.outputs import Outputs
from cgkn.calibration.regression import MISSED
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
    rows = loaded(fold.whole[-fold.lead_in - most_rows :])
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
        for row in range(fold.lead_in, len(rows)):
            members = calibrated_members(outputs, draws[:, row], means[row], stds[row], rng)
            errors = members - rows[row, given + outputs.columns]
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
    for use, smooth in enumerate((False, True) if spans else ()):
        each = max(1, min(MOST_ROWS, filter_of(folds[0].model).affordable_rows) // len(folds))
        sizes = np.abs(
            np.vstack([_area_errors(f, calibration, spans, smooth, each) for f in folds])
        )
        for field, own in enumerate(sizes.T):
            if np.isfinite(own).any():
                found[field, use] = np.nanquantile(own, 1 - MISSED) / 2
    return found.clip(1, LARGEST_INFLATION)
