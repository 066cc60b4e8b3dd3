"""The modes of a field that is noisy and mostly gaps, by expectation and maximisation.

Each round smooths the record with a linear model of the modes, and then fits that model again,
and each cell's loadings, to the smoothed states.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cgkn.blocks import LARGE, Runs, column_blocks, columns_at, loaded_columns
from cgkn.filters.tracking import Dynamics, Tracker, smoothed_tracks
from cgkn.inference.measurements import of_cells, sample_cells
from cgkn.io.readings import Readings
from cgkn.kernels.joint import System
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.climate import VARIANCE_CEILING
from cgkn.models.parts.networks import linear_drift
from cgkn.progress import progress_bar
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.modes import damping_of, fit_basis, modes_needed
from cgkn.training.linear.ridge import solve_ridge
from cgkn.training.linear.steps import consecutive, fit_linear_step, noise_covariance
from cgkn.training.runs import joined

# With more gaps than this, a row's own cells no longer fix its modes.
FEW_GAPS = 0.1
ROUNDS = 10
# The rounds work on a sample of a large field, of no fewer cells than this.
FEWEST_CELLS = 2000
# The weight of the loadings' prior. At full weight, round after round, it wears away real modes.
PRIOR = 0.3
# More readings in a row than this, for each mode, tell the smoother little more.
READINGS_A_MODE = 16
# Each cell's noise is drawn towards the average, as if so many further rows had shown that.
POOLED_ROWS = 50
FIRST_NOISE = 0.2


def _filled_in_time(run: np.ndarray) -> np.ndarray:
    """A copy of the run (T, cells) with each cell's gaps bridged as if it were red noise.

    With ρ its correlation from row to row, and neighbours a rows before and b rows after a gap,
    their anomalies weigh ρᵃ (1 − ρ²ᵇ) / (1 − ρ²⁽ᵃ⁺ᵇ⁾) and the like.
    """
    filled, rows = run.copy(), np.arange(len(run))[:, None]
    for block in column_blocks(*run.shape):
        values = pd.DataFrame(run[:, block])
        centre = values.mean().to_numpy()
        anomalies = values - centre
        products, squares = (anomalies * anomalies.shift()).mean(), (anomalies**2).mean()
        rho = np.clip(np.nan_to_num((products / squares).median(), nan=0.5), 0.01, 0.99)
        present = pd.DataFrame(np.where(values.isna(), np.nan, rows))
        earlier = rho ** (rows - present.ffill()).fillna(np.inf)
        later = rho ** (present.bfill() - rows).fillna(np.inf)
        bridged = earlier * (1 - later**2) * anomalies.ffill().fillna(0)
        bridged += later * (1 - earlier**2) * anomalies.bfill().fillna(0)
        filled[:, block] = values.fillna(centre + bridged / (1 - (earlier * later) ** 2))
    return filled


def _dynamics(states: Runs) -> Dynamics:
    w = joined(states)
    rows = consecutive(w)
    weights, errors = fit_linear_step(w[rows], w[rows + 1] - w[rows])
    climate = noise_covariance(w[rows])
    ceiling = VARIANCE_CEILING * climate.diagonal()
    system = System(noise_covariance(errors), np.zeros(len(climate)), ceiling, 0)
    return Dynamics(linear_drift(weights[1:], weights[0]), system, climate, 1.0)


def _smooth(
    basis: Basis, dynamics: Dynamics, readings: Readings, length: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's E[[1, s] [1, s]ᵀ], and one draw of the whole path."""
    k = len(basis.patterns)
    measured, no_inputs = of_cells(basis, readings, length), np.empty((length, 0))
    tracker, starts = Tracker(dynamics), []
    for rows in tracker.pieces(length):
        starts.append(tracker.copy())
        if rows.stop < length:
            tracker.advance(measured, no_inputs, rows)
    moments, path = np.zeros((length, 1 + k, 1 + k), np.float32), np.empty((length, k))
    for rows, track, path[rows] in smoothed_tracks(starts, measured, no_inputs, rng):
        means = np.pad(track.means, [(0, 0), (1, 0)], constant_values=1)
        moments[rows] = means[:, :, None] * means[:, None]
        moments[rows, 1:, 1:] += track.covariances
    return moments, path


def _penalties(basis: Basis) -> np.ndarray:
    """The prior of a loading has the mean square that its mode's loadings have so far."""
    varies = basis.scale > 0
    prior = np.mean((basis.patterns / basis.weight)[:, varies] ** 2, 1)
    return np.append(0, PRIOR * basis.floor[varies].mean() / prior)


def _refit(
    basis: Basis, runs: Runs, moments: np.ndarray, penalties: np.ndarray, left_out: float
) -> tuple[Basis, np.ndarray]:
    """The basis with each cell regressed on the states, and the map from those to its new modes.

    Modes that were only noise fade under the `penalties`, and go once they fit into the share that
    may be `left_out`.
    """
    size, cells = moments.shape[1], len(basis.centre)
    varies = basis.scale > 0
    unit = np.where(varies, basis.scale, 1)
    loadings, (squares, counts) = np.zeros((size, cells)), np.zeros((2, cells))
    for block, columns in loaded_columns(runs, max(len(moments), size**2)):
        values = (columns - basis.centre[block]) / unit[block]
        present = ~np.isnan(values)
        values[~present] = 0
        grams = (present.T.astype(np.float32) @ moments.reshape(len(moments), -1)).astype(float)
        grams, cross = grams.reshape(-1, size, size), (values.T @ moments[:, 0])[..., None]
        fitted = solve_ridge(grams, cross, penalties)
        explained = (fitted * (2 * cross - grams @ fitted)).sum((1, 2))
        loadings[:, block] = fitted[..., 0].T * varies[block]
        squares[block], counts[block] = (values**2).sum(0) - explained, present.sum(0)
    pooled = squares[varies].sum() / (counts[varies].sum())
    floor = (squares.clip(min=0) + POOLED_ROWS * pooled) / (counts + POOLED_ROWS)

    root = np.linalg.cholesky(moments[:, 1:, 1:].mean(0, float))
    _, sizes, patterns = np.linalg.svd(root.T @ loadings[1:] * basis.weight, full_matrices=False)
    patterns = patterns[: modes_needed(sizes, left_out)]
    refitted = replace(
        basis,
        centre=basis.centre + basis.scale * loadings[0],
        patterns=patterns * varies,
        floor=floor.clip(min=1e-6),
        damping=damping_of(sizes[: len(patterns)] ** 2, np.mean((floor * basis.weight**2)[varies])),
    )
    return refitted, (loadings[1:] * basis.weight) @ patterns.T


def _working_cells(cells: Cells, sensors: Runs) -> Cells:
    """The sensors as a further variable, and then the cells or, if they are many, a sample."""
    share = max(FEWEST_CELLS, LARGE / cells.rows / 4) / np.count_nonzero(cells.blank.scale)
    rng = np.random.default_rng(0)
    chosen = [np.sort(rng.permutation(len(a))[: math.ceil(share * len(a))]) for a in cells.areas]
    columns = np.concatenate(
        [span.start + own for span, own in zip(cells.spans, chosen, strict=True)]
    )
    runs = [
        np.hstack([own, columns_at(run, columns)])
        for own, run in zip(sensors, cells.runs, strict=True)
    ]
    areas = [own[at] for own, at in zip(cells.areas, chosen, strict=True)]
    return Cells(runs, [np.ones(sensors[0].shape[1]), *areas])


def modes_through_gaps(
    cells: Cells, sensors: Runs, most: int, left_out: float
) -> tuple[Basis, Runs]:
    """A basis for the cells, as `fit_basis` would give it, and a path of its modes in each run.

    A path is a draw from the smoother, not its mean, so that it is as rough as the truth. The
    smoother reads any `sensors` (T, m) too, or the path would not follow them through a gap.
    """
    working = _working_cells(cells, sensors)
    filled = Cells([_filled_in_time(run) for run in working.runs], working.areas)
    basis = fit_basis(filled, most, left_out)
    paths: Runs = [basis.modes(run) for run in filled.runs]
    del filled
    basis = replace(basis, floor=np.full(len(basis.centre), FIRST_NOISE))
    final = replace(cells.blank, weight=cells.blank.weight * len(basis.patterns) ** 0.5)
    rng = np.random.default_rng(0)
    readings = [sample_cells(run, READINGS_A_MODE * len(basis.patterns)) for run in working.runs]
    with progress_bar("modes", ROUNDS, True, unit="round") as bar:
        for left in reversed(range(ROUNDS)):
            dynamics = _dynamics(paths)
            smoothed = [
                _smooth(basis, dynamics, own, len(run), rng)
                for own, run in zip(readings, working.runs, strict=True)
            ]
            moments = np.concatenate([own for own, _ in smoothed])
            to_fit = (basis, working.runs) if left else (final, cells.runs)
            basis, turn = _refit(*to_fit, moments, _penalties(basis), left_out)
            paths = [path @ turn for _, path in smoothed]
            bar.update()
    return basis, paths
