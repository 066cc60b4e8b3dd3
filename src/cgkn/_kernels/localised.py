"""The serial ensemble square-root filter (Whitaker and Hamill, 2002), localised by a taper ρ.

For one observation with innovation e, members' anomalies y′, and S = var y′ + r, each cell's
members x move by

    x ← x + ρ cov(x, y′) / S × (e − y′ / (1 + √(r / S))).

Ensembles are (fields, sites, members), so an observation costs the same on a grid of any size.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.extended import Adaptation, estimate_error
from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array
from cgkn.constants import ExtendedConstants


class Taper(NamedTuple):
    """A separable taper lists, for each row and each column of a grid, its neighbours and their
    weights. A product of weights below the `least` counts as zero."""

    rows: Array
    row_weights: Array
    columns: Array
    column_weights: Array
    least: float


class Located(NamedTuple):
    """Observation i is Σⱼ weights[i, j] × cell cells[i, j], and lies at one of the `sites`.

    Its variance is `variances[i]`, plus the estimated one numbered `unknown[i]`, if any.
    """

    sites: Array
    cells: Array
    weights: Array
    values: Array
    variances: Array
    unknown: Array


@inlined
def _measure(
    i: int, given: Located, adapted: Adaptation, ensemble: Array, anomalies: Array
) -> tuple[float, float, float]:
    """Fill y′ for observation i, and give its e, S and r."""
    _, sites, members = ensemble.shape
    anomalies.fill(0)
    for j in range(given.cells.shape[1]):
        cell = ensemble[given.cells[i, j] // sites, given.cells[i, j] % sites]
        for m in range(members):
            anomalies[m] += given.weights[i, j] * cell[m]
    mean = squares = 0.0
    for m in range(members):
        mean += anomalies[m] / members
    for m in range(members):
        anomalies[m] -= mean
        squares += anomalies[m] ** 2
    r = given.variances[i]
    if given.unknown[i] >= 0:
        r += adapted.error_variances[given.unknown[i]]
    return given.values[i] - mean, squares / (members - 1) + r, r


@kernel
def innovations(
    given: Located,
    first: int,
    stop: int,
    adapted: Adaptation,
    ensemble: Array,
    taper: Taper,
    largest_square: float,
    out: Array,
    sums: Array,
    anomalies: Array,
) -> None:
    """Put e and S of some observations into `out` (2, N), and sum some terms into `sums`.

    Those are (sites, 3): ρ, ρ min(e² / S, `largest_square`), and ρ (e² − S).
    """
    width = len(taper.columns)
    for i in range(first, stop):
        e, S, _ = _measure(i, given, adapted, ensemble, anomalies)
        out[0, i], out[1, i] = e, S
        square = min(e * e / S, largest_square)
        row, column = given.sites[i] // width, given.sites[i] % width
        for a in range(taper.rows.shape[1]):
            for b in range(taper.columns.shape[1]):
                weight = taper.row_weights[row, a] * taper.column_weights[column, b]
                site = taper.rows[row, a] * width + taper.columns[column, b]
                sums[site, 0] += weight
                sums[site, 1] += weight * square
                sums[site, 2] += weight * (e * e - S)


@kernel
def analyse(
    given: Located,
    first: int,
    stop: int,
    adapted: Adaptation,
    window: Array,
    present: int,
    lag_weights: Array,
    taper: Taper,
    constants: ExtendedConstants,
    anomalies: Array,
    moves: Array,
) -> float:
    """Assimilate some observations of the `present` one of a `window` of ensembles, in place.

    Each ensemble's taper is multiplied by one of the `lag_weights`. Give the log-likelihood.
    """
    lags, fields, _, members = window.shape
    width, total = len(taper.columns), 0.0
    for i in range(first, stop):
        e, S, r = _measure(i, given, adapted, window[present], anomalies)
        for m in range(members):
            moves[m] = (e - anomalies[m] / (1 + np.sqrt(r / S))) / (S * (members - 1))
        row, column = given.sites[i] // width, given.sites[i] % width
        for layer in range(lags * fields):
            field, lag_weight = (
                window[layer // fields, layer % fields],
                lag_weights[layer // fields],
            )
            for a in range(taper.rows.shape[1]):
                for b in range(taper.columns.shape[1]):
                    weight = (
                        lag_weight * taper.row_weights[row, a] * taper.column_weights[column, b]
                    )
                    if weight < taper.least:
                        continue
                    x = field[taper.rows[row, a] * width + taper.columns[column, b]]
                    product = np.float32(0)
                    for m in range(members):
                        product += x[m] * anomalies[m]
                    product *= np.float32(weight)
                    for m in range(members):
                        x[m] += product * moves[m]
        total -= (e * e / S + np.log(2 * np.pi * S)) / 2
        if given.unknown[i] >= 0:
            estimate_error(given.unknown[i], e, S, adapted, constants)
    return total
