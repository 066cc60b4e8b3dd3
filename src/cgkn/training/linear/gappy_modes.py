"""The modes of a field that is noisy and mostly gaps, by expectation and maximisation.

Each round smooths the record with a linear model of the modes, and then fits that model again,
and each cell's loadings, to the smoothed states.
"""

from dataclasses import replace

import numpy as np

from cgkn.filters.tracking import Dynamics, Tracker, smoothed_tracks
from cgkn.inference.measurements import of_cells, sample_cells
from cgkn.io.readings import Readings
from cgkn.kernels.joint import System
from cgkn.models.parts.basis import Basis, column_blocks
from cgkn.models.parts.calibration import VARIANCE_CEILING
from cgkn.models.parts.networks import linear_drift
from cgkn.progress import progress_bar
from cgkn.training.linear.modes import cells_of
from cgkn.training.linear.ridge import solve_ridge
from cgkn.training.linear.steps import consecutive, fit_linear_step, noise_covariance
from cgkn.training.runs import Runs, joined

ROUNDS = 12
# More readings in a row than this, for each mode, tell the smoother little more.
READINGS_A_MODE = 16
# Each cell's noise is drawn towards the average, as if so many further rows had shown that.
POOLED_ROWS = 50
FIRST_NOISE = 0.2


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


def _refit(basis: Basis, runs: Runs, moments: np.ndarray) -> tuple[Basis, np.ndarray]:
    """The basis with each cell regressed on the states, and the map from its old modes to the new.

    The prior of a loading has the mean square that its mode's loadings had before.
    """
    size, cells = moments.shape[1], len(basis.centre)
    varies = basis.scale > 0
    unit = np.where(varies, basis.scale, 1)
    prior = np.mean((basis.patterns / basis.weight)[:, varies] ** 2, 1)
    penalties = np.append(0, basis.floor[varies].mean() / prior)
    loadings, (squares, counts) = np.zeros((size, cells)), np.zeros((2, cells))
    for block in column_blocks(max(len(moments), size**2), cells):
        values = (cells_of(runs, block) - basis.centre[block]) / unit[block]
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
    patterns = np.linalg.svd(root.T @ loadings[1:] * basis.weight, full_matrices=False)[2]
    centre = basis.centre + basis.scale * loadings[0]
    refitted = replace(basis, centre=centre, patterns=patterns * varies, floor=floor.clip(min=1e-6))
    return refitted, (loadings[1:] * basis.weight) @ patterns.T


def refine_through_gaps(basis: Basis, runs: Runs, progress: bool = False) -> tuple[Basis, Runs]:
    """From a first basis for runs (T, cells), a better one, and a path of its modes in each run.

    A path is a draw from the smoother, not its mean, so that it is as rough as the truth.
    """
    rng, k = np.random.default_rng(0), len(basis.patterns)
    readings = [sample_cells(run, READINGS_A_MODE * k) for run in runs]
    paths: Runs = [basis.projected(run) for run in runs]
    basis = replace(basis, floor=np.full(len(basis.centre), FIRST_NOISE))
    with progress_bar("modes", ROUNDS, progress, unit="round") as bar:
        for _ in range(ROUNDS):
            dynamics = _dynamics(paths)
            smoothed = [
                _smooth(basis, dynamics, own, len(run), rng)
                for own, run in zip(readings, runs, strict=True)
            ]
            basis, turn = _refit(basis, runs, np.concatenate([moments for moments, _ in smoothed]))
            paths = [path @ turn for _, path in smoothed]
            bar.update()
    return basis, paths
