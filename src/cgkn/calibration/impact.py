"""The impact of a fixed sensor says how much each estimate relies on it.

A sensor may stay dead for longer than any experiment, while a season or a drift goes by that only
it would have shown. So each sensor in turn is left out all along the record, after any spin-up.
Its impact is what that adds to the square of the error e: with c the change in the estimate,
c² + 2 c e. Where there is no truth, c² is all that can be told.
"""

import numpy as np

from cgkn.blocks import Runs
from cgkn.calibration.outputs import Outputs
from cgkn.calibration.regression import MISSED
from cgkn.filters.assimilation import assimilate, filter_of
from cgkn.filters.estimate import Estimate
from cgkn.models.base import StochasticModel

PIECES = 8
# If this last share of the record relies on a sensor more, as under a drift, that holds.
RECENT = 0.25


def _pieces(runs: Runs, rows: int, shortest: int) -> list[np.ndarray]:
    """Take about that many `rows`, from all along the runs."""
    if sum(map(len, runs)) <= rows:
        return list(runs)
    length = min(rows, max(shortest, rows // PIECES))
    every = [run[first : first + length] for run in runs for first in range(0, len(run), length)]
    chosen = np.linspace(0, len(every) - 1, rows // length).round().astype(int)
    return [every[i] for i in np.unique(chosen)]


def _added_squares(changes: np.ndarray, errors: np.ndarray, outputs: Outputs) -> np.ndarray:
    """Give each column's, from arrays (T, variables). The largest changes are cut, as outliers."""
    m = outputs.observed
    sizes = np.linalg.norm(changes[:, m:], axis=1, keepdims=True) + 1e-300
    changes = changes.copy()
    changes[:, m:] *= np.minimum(1, np.quantile(sizes, 1 - MISSED) / sizes)
    added = (changes.T @ changes + changes.T @ errors + errors.T @ changes) / len(changes)
    std = np.sqrt(added.diagonal().clip(min=0))[None]
    moved, still = Estimate(0 * std, std, added[None, m:, m:]), Estimate(0 * std, 0 * std)
    return (outputs.variance(moved) - outputs.variance(still))[0].clip(min=0)


def measure_impact(model: StochasticModel, runs: Runs, outputs: Outputs) -> np.ndarray:
    """It is (sensors, columns), in the data's units."""
    m, warm_up = model.observed, model.recipe.scoring.warm_up
    if not model.spec.watched:
        return np.empty((0, len(outputs.columns)))
    method = filter_of(model)
    pieces = _pieces(runs, int(method.affordable_rows / m**0.5), 3 * warm_up)

    def counted(series: Runs) -> np.ndarray:
        return np.vstack([one[min(warm_up, len(one) // 2) :] for one in series])

    def means_without(sensor: int | None) -> np.ndarray:
        dead, means = np.arange(model.given) == sensor, []
        for piece in pieces:
            late = np.arange(len(piece))[:, None] >= min(method.spin_up, len(piece) // 2)
            given = np.where(dead & late, np.nan, piece[:, : model.given])
            means.append(assimilate(model, given, band=False).mean)
        return counted(means)

    alive = means_without(None)
    errors = np.nan_to_num(alive - np.delete(counted(pieces), slice(m, model.given), 1))
    periods = slice(None), slice(-1 - int(RECENT * len(alive)), None)
    found = []
    for sensor in range(m):
        changes = np.nan_to_num(means_without(sensor) - alive)
        found.append(np.max([_added_squares(changes[p], errors[p], outputs) for p in periods], 0))
    return np.array(found)
