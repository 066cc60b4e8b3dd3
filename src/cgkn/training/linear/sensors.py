"""The best sensors are the cells of a field that tell most about the rest."""

import numpy as np

from cgkn.blocks import LARGE, loaded, row_by_row, rows_at
from cgkn.errors import CGKNError
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.modes import fit_basis

# The error assumed of a sensor, as a share of its cell's variance. It keeps two neighbours from
# looking valuable for their tiny difference.
NOISE_SHARE = 0.01
MODES = 32
# A large field's covariance comes from a random sample of no fewer rows than this.
FEWEST_ROWS = 500


def choose_sensors(
    values: np.ndarray, areas: np.ndarray, count: int, allowed: np.ndarray, given: np.ndarray
) -> np.ndarray:
    """Choose some of the `allowed` columns of `values` (T, cells) beside those `given`, best first.

    Let C be the covariance of the field's modes, pⱼ their pattern at cell j, and zᵀ G z the mean
    square of the field of modes z, in its own units. A sensor at j lowers the expected square error
    by (C pⱼ)ᵀ G (C pⱼ) / (pⱼᵀ C pⱼ + noise). Each round takes the best cell, and conditions C on
    it. Cells with gaps lose in proportion.
    """
    rows = np.random.default_rng(0).permutation(len(values))
    rows = np.sort(rows[: max(FEWEST_ROWS, LARGE // values.shape[1])])
    cells = Cells([loaded(rows_at(values, rows))], [areas])
    basis = fit_basis(cells, max(MODES, 3 * (count + len(given))))
    allowed = allowed & (basis.scale > 0)
    allowed[given] = False
    available = np.count_nonzero(allowed)
    if not available:
        raise CGKNError("No cell in the region has values that vary. Widen it.")
    if not 1 <= count <= available:
        raise CGKNError(f"The number of sensors must be from 1 to {available}, not {count}.")
    patterns = basis.patterns
    modes = row_by_row(lambda block: basis.completed(block) @ patterns.T, cells.runs[0])
    C = modes.T @ modes / cells.survey.used_rows
    beyond_modes = basis.weight**2 - (patterns * (C @ patterns)).sum(0)
    noise = np.maximum(beyond_modes, 0) + NOISE_SHARE * basis.weight**2
    uptime = cells.survey.counts / cells.rows

    G = (patterns * areas * (basis.scale / basis.weight) ** 2) @ patterns.T

    chosen = given.tolist()
    for turn in range(len(given) + count):
        links = C @ patterns
        variance = (patterns * links).sum(0) + noise
        if turn == len(chosen):
            gains = np.where(allowed, uptime * (links * (G @ links)).sum(0) / variance, -1)
            gains[chosen] = -1
            chosen.append(int(gains.argmax()))
        C -= np.outer(links[:, chosen[turn]], links[:, chosen[turn]]) / variance[chosen[turn]]
    return np.array(chosen[len(given) :])
