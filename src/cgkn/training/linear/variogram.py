"""Differences between neighbours tell what a place's own record cannot.

They need only the rows in which both have a value, so they hold however the gaps lie.
"""

from typing import NamedTuple

import numpy as np
import scipy  # It loads scipy.spatial and scipy.sparse on first use.

from cgkn.blocks import column_blocks
from cgkn.models.multiscale import MultiscaleModel, Scales, Variogram
from cgkn.models.parts.tiles import TiledPoints
from cgkn.training.linear.scales import LONGEST_MEMORY, NUGGET

NEIGHBOURS, FEWEST_ROWS = 8, 3
LEAST_POWER, MOST_POWER = 0.3, 1.9
# A cell's own mean, and a neighbour's that it never meets, count this little beside a difference.
WEAK = 1e-3


class Pairs(NamedTuple):
    """Each pair of neighbours has its two `cells` (2, N), their distance, and the number of rows
    that they share. Their difference has a mean, a variance, and a covariance from row to row."""

    cells: np.ndarray
    distances: np.ndarray
    counts: np.ndarray
    means: np.ndarray
    variances: np.ndarray
    lagged: np.ndarray


def _mean(values: np.ndarray) -> np.ndarray:
    """Give each column's over the rows that have a value, or zero."""
    return np.asarray(np.nansum(values, 0) / (~np.isnan(values)).sum(0).clip(min=1))


def neighbouring_pairs(points: TiledPoints, fields: np.ndarray) -> Pairs:
    """Pair each cell of the scaled `fields` (T, cells) with the nearest of its own field."""
    parts = []
    for variable in np.unique(points.variables[points.sea]):
        own = np.flatnonzero(points.sea & (points.variables == variable))
        tree, ranks = scipy.spatial.KDTree(points.positions.T[own]), min(NEIGHBOURS + 1, len(own))
        nearest = own[tree.query(tree.data, [*range(1, 1 + ranks)])[1]]
        parts.append([own.repeat(ranks), nearest.ravel()])
    cells = np.unique(np.sort(np.hstack(parts), 0), axis=1)
    cells = cells[:, cells[0] != cells[1]]
    found = np.empty((4, cells.shape[1]))
    for block in column_blocks(len(fields), cells.shape[1]):
        apart = fields[:, cells[0, block]] - fields[:, cells[1, block]]
        apart -= (means := _mean(apart))
        counts = (~np.isnan(apart)).sum(0)
        found[:, block] = counts, means, _mean(apart**2), _mean(apart[1:] * apart[:-1])
    return Pairs(cells, points.distances(cells.T)[:, 0, 1], *found)


def _variogram_of(pairs: Pairs) -> tuple[float, float, float, float]:
    """The power comes from the nearer and the further half of the pairs."""
    if not len(pairs.counts):
        return 1.0, 1.0, 1.0, 0.0
    further, power = pairs.distances > np.median(pairs.distances), 1.0
    if further.any():
        both = np.array([pairs.distances, pairs.variances]) + 1e-300
        growth = np.log(both[:, further].mean(1) / both[:, ~further].mean(1))
        power = float(np.clip(growth[1] / growth[0], LEAST_POWER, MOST_POWER))
    sizes, variance = 2 * (pairs.distances**power).mean() + 1e-300, pairs.variances.mean() + 1e-12
    memory = np.clip(pairs.lagged.mean() / variance, 0, LONGEST_MEMORY)
    return power, variance / sizes, (pairs.means**2).mean() / sizes, memory


def fit_variogram(points: TiledPoints, pairs: Pairs) -> Variogram:
    usable, fields = pairs.counts >= FEWEST_ROWS, points.variables[pairs.cells[0]]
    each = (usable & (fields == field) for field in range(points.variables.max() + 1))
    found = [_variogram_of(Pairs(*(array[..., own] for array in pairs))) for own in each]
    return Variogram(*np.transpose(found))


def _consistent_means(pairs: Pairs, fields: np.ndarray) -> np.ndarray:
    """A mean over some rows has their weather in it, which a difference of neighbours has not.
    So find the means that best keep those differences, by least squares."""
    count, cells = len(pairs.counts), fields.shape[1]
    entries = np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), pairs.cells.ravel())
    differences = scipy.sparse.csr_array(entries, (count, cells))
    weighted = differences.T * (pairs.counts + WEAK)
    own = WEAK * (~np.isnan(fields)).sum(0) + WEAK**3
    normal = scipy.sparse.csc_array(weighted @ differences + scipy.sparse.diags(own))
    return np.asarray(
        scipy.sparse.linalg.spsolve(normal, weighted @ pairs.means + own * _mean(fields))
    )


def first_scales(model: MultiscaleModel, pairs: Pairs, fields: np.ndarray) -> Scales:
    """This model has no modes and no cycles, and its covariance depends only on the distance."""
    points, variogram = model.points, model.variogram
    scales = Scales(*map(np.zeros_like, model.scales))
    scales.climatology[0] = _consistent_means(pairs, fields)
    anomalies = fields - scales.climatology[0]
    variances = points.pooled(_mean(anomalies**2)) + 1e-10
    lagged = points.pooled(_mean(anomalies[1:] * anomalies[:-1]))
    scales.memory[:] = (lagged / variances).clip(0, variogram.memory[points.variables])
    for noise, cells in zip(scales.local_noise, points.tiles, strict=True):
        own, variance = points.variables[cells], variances[cells]
        halves = variogram.changing[own] * points.distances(cells) ** variogram.power[own]
        covariance = variance * np.exp(-halves / variance) * (own[:, None] == own)
        covariance += np.diag(NUGGET * variogram.changing[own] + 1e-6 * variance)
        noise[:] = covariance * (1 - scales.memory[cells] ** 2)
    scales.representation[:] = variances
    return scales
