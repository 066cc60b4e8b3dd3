"""Complete fields give a multiscale model its climatology, its modes and its small scales."""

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


def _local_noise(points: TiledPoints, errors: np.ndarray, freedom: int) -> np.ndarray:
    """A Gaussian taper, as wide as a tile's own cells are apart, takes off the sampling error.

    A short record also misses what its cells can do, so each borrows from the rest of its tile.
    """
    variances = (errors**2).sum(0) / freedom
    nugget = NUGGET * (variances + points.pooled(variances)) + 1e-10
    share = BORROWED_ROWS / (BORROWED_ROWS + freedom)
    found = np.empty((*points.tiles.shape, points.tiles.shape[1]), np.float32)
    for noise, cells in zip(found, points.tiles, strict=True):
        distances, alike = points.distances(cells), np.equal.outer(*[points.variables[cells]] * 2)
        square_width = np.mean(distances**2) * max(1, SIZE / len(cells)) + 1e-300
        own = (
            np.exp(-(distances**2) / square_width / 2)
            * (errors.T[cells] @ errors[:, cells])
            / freedom
        )
        borrowed = (
            alike * (alike @ variances[cells] / alike.sum(1)) * np.exp(-distances / BORROWED_RANGE)
        )
        noise[:] = (1 - share) * own + share * borrowed + np.diag(nugget[cells])
    return found


def fit_scales(model: MultiscaleModel, given: np.ndarray, fields: np.ndarray) -> Scales:
    """The scaled `given` columns and `fields` (T, ·) have a row of NaN between any two runs."""
    points, whole, steps = model.points, ~np.isnan(fields[:, 0]), consecutive(fields)
    inputs, clock = model.regressors(given)
    moments = clock[whole].T @ clock[whole], clock[whole].T @ fields[whole]
    climatology = solve_ridge(*moments, np.append(0, np.ones(clock.shape[1] - 1)))
    anomalies = fields - clock @ climatology
    loadings, projection = _modes(anomalies[whole], model.modes)

    s, count = anomalies @ projection, inputs.shape[1]
    weights, errors = fit_linear_step(np.hstack([inputs[:, 1:], s])[steps], s[steps + 1] - s[steps])
    transition = _stable(np.eye(model.modes) + weights[count:])
    covariances = noise_covariance(errors), noise_covariance(s[whole])

    r = _small_scales(anomalies, model.modes)
    memory = _memory(points, r[steps], r[steps + 1])
    freedom = max(1, len(steps) - clock.shape[1])
    local_noise = _local_noise(points, r[steps + 1] - memory * r[steps], freedom)
    of_modes = transition, weights[:count], *covariances
    representation = REDUNDANCY * (r[whole] ** 2).mean(0)
    return Scales(climatology, loadings, projection, *of_modes, memory, local_noise, representation)
