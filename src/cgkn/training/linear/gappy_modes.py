"""The modes of a field that is noisy and mostly gaps, by expectation and maximisation.

Each round smooths the record with a linear model of the modes, and then fits that model again,
and each cell's loadings, to the smoothed states.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from cgkn._kernels.extended import Dynamics
from cgkn._kernels.joint import System
from cgkn.blocks import LARGE, Runs, column_blocks, columns_at, loaded_columns
from cgkn.constants import Constants
from cgkn.filters.backward import BackwardPass
from cgkn.filters.extended import KalmanRecursion
from cgkn.models.modal import CellOperators
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.networks import linear_drift
from cgkn.observations.table import Observations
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
# More observations in a row than this, for each mode, tell the smoother little more.
OBSERVATIONS_A_MODE = 16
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


def _recursion(basis: Basis, paths: Runs) -> KalmanRecursion:
    """Give the Kalman filter of the linear model that fits these `paths` of the modes."""
    w, constants = joined(paths), Constants()
    rows = consecutive(w)
    weights, errors = fit_linear_step(w[rows], w[rows + 1] - w[rows])
    climatology = noise_covariance(w[rows])
    ceiling = constants.filter.variance_ceiling * climatology.diagonal()
    system = System(
        noise_covariance(errors), 0 * ceiling, ceiling, 0, constants.filter.smallest_spread
    )
    dynamics = Dynamics(linear_drift(weights[1:], weights[0]), system, climatology, 1.0)
    operators = CellOperators(basis, 0, constants.extended)
    return KalmanRecursion(dynamics, operators, operators.first_variances, constants.extended)


def _smooth(
    recursion: KalmanRecursion, observations: Observations, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's E[[1, s] [1, s]ᵀ], and one draw of the whole path."""
    length, k, backward = observations.length, len(recursion.dynamics.climatology), BackwardPass()
    moments, path = np.zeros((length, 1 + k, 1 + k), np.float32), np.empty((length, k))
    for piece in recursion.backward(observations):
        gains = piece.gains()
        means, covariances = backward.smooth(piece, gains)
        path[piece.rows] = backward.sample(piece, gains, 1, rng)[:, 0]
        means = np.pad(means, [(0, 0), (1, 0)], constant_values=1)
        moments[piece.rows] = means[:, :, None] * means[:, None]
        moments[piece.rows, 1:, 1:] += covariances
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
    cells: Cells, sensors: Runs, most: int, left_out: float, progress: bool
) -> tuple[Basis, Runs]:
    """A basis for the cells, as `fit_basis` would give it, and a path of its modes in each run.

    A path is a draw from the smoother, not its mean, so that it is as rough as the truth. The
    smoother reads any `sensors` (T, m) too, or the path would not follow them through a gap.
    """
    working = _working_cells(cells, sensors)
    filled = Cells([_filled_in_time(run) for run in working.runs], working.areas, cells.held_out)
    basis = fit_basis(filled, most, left_out)
    paths: Runs = [basis.modes(run) for run in filled.runs]
    del filled
    basis = replace(basis, floor=np.full(len(basis.centre), FIRST_NOISE))
    final = replace(cells.blank, weight=cells.blank.weight * len(basis.patterns) ** 0.5)
    rng = np.random.default_rng(0)
    count = OBSERVATIONS_A_MODE * len(basis.patterns)
    observations = [Observations.of_random_cells(run, count) for run in working.runs]
    with progress_bar("modes", ROUNDS, progress, unit="round") as bar:
        for left in reversed(range(ROUNDS)):
            recursion = _recursion(basis, cells.for_training(paths))
            smoothed = [_smooth(recursion, own, rng) for own in observations]
            moments = np.concatenate(cells.for_training([own for own, _ in smoothed]))
            target, runs = (basis, working.runs) if left else (final, cells.runs)
            seen = cells.for_training(runs)
            basis, turn = _refit(target, seen, moments, _penalties(basis), left_out)
            paths = [path @ turn for _, path in smoothed]
            bar.update()
    return basis, paths
