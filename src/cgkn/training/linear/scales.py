"""Complete fields give a multiscale model its climatology, its modes and its small scales."""

from collections.abc import Sequence

import numpy as np
import torch

from cgkn.devices import seeded
from cgkn.models.multiscale import MultiscaleModel, Scales
from cgkn.models.parts.tiles import SIZE, TiledPoints
from cgkn.training.linear.ridge import fold_of, solve_ridge
from cgkn.training.linear.steps import consecutive, fit_linear_step, noise_covariance

# No anomaly lasts for ever.
LONGEST_MEMORY = 0.999
# Each cell's small scales get white noise of this share of their own, and of their field's.
NUGGET = 1e-3
# Small scales last, and neighbours share them. As white noise, they count as so many times larger.
REDUNDANCY = 4.0
# What a cell borrows counts as so many rows, and is correlated over so many cells.
BORROWED_ROWS, BORROWED_RANGE = 8, 3.0
# The taper has one of these widths. That share of the rows chooses it, on up to so many tiles.
WIDTHS, HELD_OUT, MOST_TILES = (1.0, 0.5), 0.2, 12
EXTRA_DIRECTIONS, PASSES = 12, 4


def _modes(anomalies: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Give the loadings and the projection of principal components that have a variance of one."""
    with seeded("cpu", 0):
        directions = min(count + EXTRA_DIRECTIONS, *anomalies.shape)
        found = torch.svd_lowrank(torch.from_numpy(anomalies), directions, PASSES)
    deviations = found[1][:count].numpy() / len(anomalies) ** 0.5
    deviations = deviations.clip(min=1e-6 * deviations[0] + 1e-12)
    patterns = found[2][:, :count].numpy()
    return (patterns * deviations).T, patterns / deviations


def _small_scales(anomalies: np.ndarray, count: int) -> np.ndarray:
    """Give what that many modes leave of each row, if they were found without its fold.

    Modes fit their own rows too well, and would leave the small scales too little.
    """
    r, folds = anomalies.copy(), fold_of(anomalies)
    whole = ~np.isnan(anomalies[:, 0])
    for fold in np.unique(folds):
        loadings, projection = _modes(anomalies[whole & (folds != fold)], count)
        r[folds == fold] -= anomalies[folds == fold] @ projection @ loadings
    return r


def _stable(transition: np.ndarray) -> np.ndarray:
    return transition / max(1.0, np.abs(np.linalg.eigvals(transition)).max() / LONGEST_MEMORY)


def _memory(points: TiledPoints, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Each cell's own correlation from row to row is drawn half way to its field's."""
    products, squares = (before * after).sum(0), (before**2).sum(0) + 1e-300
    of_field = points.pooled(products) / (points.pooled(squares) + 1e-300)
    return ((products / squares + of_field) / 2).clip(-LONGEST_MEMORY, LONGEST_MEMORY)


def _local_noise(
    points: TiledPoints, tiles: np.ndarray, errors: np.ndarray, width: float
) -> np.ndarray:
    """A Gaussian taper takes off the sampling error. Its `width` is in the distances within a tile.

    A short record also misses what its cells can do, so each borrows from the rest of its tile.
    """
    variances = (errors**2).mean(0)
    nugget = NUGGET * (variances + points.pooled(variances)) + 1e-10
    share = BORROWED_ROWS / (BORROWED_ROWS + len(errors))
    found = np.empty((*tiles.shape, tiles.shape[1]), np.float32)
    for noise, cells in zip(found, tiles, strict=True):
        distances, fields = points.distances(cells), points.variables[cells]
        square_radius = width**2 * np.mean(distances**2) * max(1, SIZE / len(cells)) + 1e-300
        taper = np.exp(-(distances**2) / square_radius / 2)
        own = taper * (errors.T[cells] @ errors[:, cells]) / len(errors)
        alike = fields[:, None] == fields
        typical = alike @ variances[cells] / alike.sum(1)
        borrowed = alike * typical * np.exp(-distances / BORROWED_RANGE)
        noise[:] = (1 - share) * own + share * borrowed + np.diag(nugget[cells])
    return found


def _fit_steps(
    model: MultiscaleModel, given: np.ndarray, fields: np.ndarray, modes: int
) -> tuple[Scales, np.ndarray]:
    """Give all but the small scales' noise, and the errors of their steps."""
    whole, steps = ~np.isnan(fields[:, 0]), consecutive(fields)
    inputs, clock = model.regressors(given)
    moments = clock[whole].T @ clock[whole], clock[whole].T @ fields[whole]
    climatology = solve_ridge(*moments, np.append(0, np.ones(clock.shape[1] - 1)))
    anomalies = fields - clock @ climatology
    loadings, projection = _modes(anomalies[whole], modes)

    s, count = anomalies @ projection, inputs.shape[1]
    weights, errors = fit_linear_step(np.hstack([inputs[:, 1:], s])[steps], s[steps + 1] - s[steps])
    transition = _stable(np.eye(modes) + weights[count:])
    of_modes = transition, weights[:count], noise_covariance(errors), noise_covariance(s[whole])

    r = _small_scales(anomalies, modes)
    memory = _memory(model.points, r[steps], r[steps + 1])
    of_cells = memory, np.empty(0), REDUNDANCY * (r[whole] ** 2).mean(0)
    scales = Scales(climatology, loadings, projection, *of_modes, *of_cells)
    return scales, r[steps + 1] - memory * r[steps]


def fit_scales(
    model: MultiscaleModel, given: np.ndarray, fields: np.ndarray, modes: int, width: float
) -> Scales:
    """The scaled `given` columns and `fields` (T, ·) have a row of NaN between any two runs."""
    scales, errors = _fit_steps(model, given, fields, modes)
    return scales._replace(
        local_noise=_local_noise(model.points, model.points.tiles, errors, width)
    )


def _step_errors(
    model: MultiscaleModel, scales: Scales, given: np.ndarray, fields: np.ndarray
) -> np.ndarray:
    (inputs, clock), steps = model.regressors(given), consecutive(fields)
    anomalies = fields - clock @ scales.climatology
    s = anomalies @ scales.projection
    later = (s @ scales.transition + inputs @ scales.forcing) @ scales.loadings
    later += scales.memory * (anomalies - s @ scales.loadings)
    return np.asarray(anomalies[steps + 1] - later[steps])


def _deviance(covariance: np.ndarray, errors: np.ndarray) -> float:
    squares = (errors.T * np.linalg.solve(covariance, errors.T)).sum(0)
    return float(squares.mean() + np.linalg.slogdet(covariance)[1])


def choose_sizes(
    model: MultiscaleModel, given: np.ndarray, fields: np.ndarray, counts: Sequence[int]
) -> tuple[int, float]:
    """Give that one of the `counts` of modes, and the taper's width, under which the steps of the
    last rows are most likely. Too many modes, or too wide a taper, fit only sampling error."""
    points, steps, deviances = model.points, consecutive(fields), {}
    cut = steps[-1 - int(HELD_OUT * len(steps))]
    tiles = points.tiles[:: 1 + len(points.tiles) // MOST_TILES]
    for modes in counts:
        scales, errors = _fit_steps(model, given[:cut], fields[:cut], modes)
        unseen = _step_errors(model, scales, given[cut:], fields[cut:])
        loadings = scales.loadings.T[tiles]
        of_modes = loadings @ scales.noise @ loadings.swapaxes(1, 2)
        for width in WIDTHS:
            covariances = of_modes + _local_noise(points, tiles, errors, width)
            deviances[modes, width] = sum(
                map(_deviance, covariances, (unseen[:, t] for t in tiles))
            )
    return min(deviances, key=deviances.__getitem__)
