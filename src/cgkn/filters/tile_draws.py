"""A multiscale model knows its covariances only within tiles, so fields are drawn tile by tile.

Each tile's core is drawn given those cells of its halo that have their values already.
"""

from collections.abc import Iterator

import numpy as np

from cgkn.filters.backward import normal_draws
from cgkn.models.multiscale import MultiscaleModel
from cgkn.models.parts.tiles import TiledPoints

JITTER = 1e-9


def _turns(points: TiledPoints) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Give each tile's number, its cells, and where among those the drawn ones and the core lie."""
    for number, cells in enumerate(points.tiles):
        owners = points.owners[cells]
        yield number, cells, np.flatnonzero(owners < number), np.flatnonzero(owners == number)


def _draw_rest(covariance: np.ndarray, first: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw the other entries of a Gaussian, given its `first` ones (..., entries, members)."""
    count, size = first.shape[-2], len(covariance)
    root = np.linalg.cholesky(covariance + JITTER * np.eye(size))
    weights = np.linalg.solve(root[:count, :count].T, root[count:, :count].T).T
    white = rng.standard_normal((*first.shape[:-2], size - count, first.shape[-1]))
    return np.asarray(weights @ first + root[count:, count:] @ white)


def free_paths(
    model: MultiscaleModel, length: int, members: int, rng: np.random.Generator, first: bool
) -> np.ndarray:
    """Draw the anomalies (T, cells, members) that the model's noise makes from rest or, if the
    `first` row is that of a record, from climatology."""
    scales, memory = model.scales, model.scales.memory.astype(float)
    r = np.zeros((length, model.hidden, members))
    for number, cells, drawn, core in _turns(model.points):
        order = np.append(drawn, core)
        noise, own = scales.local_noise[number][np.ix_(order, order)], memory[cells[order]]
        r[:, cells[core]] = _draw_rest(noise, r[:, cells[drawn]], rng)
        if first:
            lasting = noise / (1 - np.outer(own, own))
            r[:1, cells[core]] = _draw_rest(lasting, r[:1, cells[drawn]], rng)
    noises = np.array([scales.noise, scales.covariance], float)
    s = normal_draws(noises[:1], length * members, rng).reshape(length, members, -1)
    if first:
        s[:1] = normal_draws(noises[1:], members, rng)
    for row in range(1, length):
        s[row] += s[row - 1] @ scales.transition
        r[row] += memory[:, None] * r[row - 1]
    return r + (s @ scales.loadings).swapaxes(1, 2)


def paths_from(
    model: MultiscaleModel,
    covariances: np.ndarray,
    length: int,
    members: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draw the errors (leads, cells, members) of a forecast from the tiles' `covariances`."""
    scales, k = model.scales, model.modes
    paths = free_paths(model, length, members, rng, first=False)
    start = np.zeros((model.hidden, members))
    for number, cells, drawn, core in _turns(model.points):
        state, loadings = np.eye(k + len(cells)), scales.loadings[:, cells].T
        of_drawn = np.hstack([loadings, state[k:, k:]])[drawn]
        operator = np.vstack([of_drawn, state[:k], state[k + core]])
        joint = operator @ covariances[number] @ operator.T
        s, r = np.split(_draw_rest(joint, start[cells[drawn]], rng), [k])
        start[cells[core]] = loadings[core] @ s + r
        for row in paths:
            s, r = scales.transition.T @ s, scales.memory[cells[core], None] * r
            row[cells[core]] += loadings[core] @ s + r
    return paths
