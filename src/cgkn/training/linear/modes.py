"""Finding the patterns of many hidden columns."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cgkn.errors import CGKNError
from cgkn.models.parts.basis import Basis, column_blocks
from cgkn.training.runs import Runs

# Modes are added until they leave out no more than this share of the variance.
UNEXPLAINED = 1e-6
EXTRA_DIRECTIONS, PASSES, PASSES_WITH_GAPS = 12, 4, 12


def cells_of(runs: Runs, block: slice) -> np.ndarray:
    return np.concatenate([run[:, block] for run in runs], dtype=float)


def _climate(runs: Runs, blocks: list[slice]) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's mean and standard deviation. A spread at the level of rounding counts as none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # Land has no values.
        moments = [(np.nanmean(c, 0), np.nanstd(c, 0)) for c in (cells_of(runs, b) for b in blocks)]
    centre, scale = (np.concatenate(parts) for parts in zip(*moments, strict=True))
    return centre, np.where(scale > 1e-7 * np.abs(centre), scale, 0)


def modes_needed(singular_values: np.ndarray, unexplained: float) -> int:
    """How many leave out no more than that share of the variance."""
    left_out = np.cumsum(singular_values[::-1] ** 2)[::-1] / (singular_values**2).sum()
    return int((left_out > unexplained).sum())


def fit_basis(
    runs: Runs, sizes: Sequence[int], most: int, unexplained: float = UNEXPLAINED
) -> Basis:
    """At most `most` principal components of runs (T, cells) of variables of those `sizes`.

    Cells are standardised, and every variable weighs the same however many cells it has. The
    components come from subspace iteration, a block of cells at a time, so the data are never
    copied whole. Each pass fills any gaps from the pass before.
    """
    rows, cells = sum(map(len, runs)), sum(sizes)
    blocks = column_blocks(rows, cells)
    centre, scale = _climate(runs, blocks)
    if not scale.any():
        raise CGKNError("Every hidden value is constant or missing, so nothing can be learned.")
    varying = np.array([np.count_nonzero(part) for part in np.split(scale, np.cumsum(sizes)[:-1])])
    weight = np.repeat(1 / np.sqrt(np.maximum(varying, 1) * np.count_nonzero(varying)), sizes)
    basis = Basis(centre, scale, weight, np.empty((0, cells)), np.zeros(cells))

    count = min(most + EXTRA_DIRECTIONS, rows, cells)
    series = np.linalg.qr(np.random.default_rng(0).standard_normal((rows, count)))[0]
    loadings = np.zeros((count, cells))
    filling = None
    done = 0
    passes = PASSES
    while done < passes:
        image = np.zeros_like(series)
        for block in blocks:
            anomalies = basis.at(block).anomalies(cells_of(runs, block))
            if (missing := np.isnan(anomalies)).any():
                guess = 0 if filling is None else filling @ loadings[:, block]
                anomalies = np.where(missing, guess, anomalies)
                passes = PASSES_WITH_GAPS
                shift = anomalies.mean(0)  # A mean over only the rows present is a little off.
                anomalies -= shift
                centre[block] += shift * scale[block] / weight[block]
            loadings[:, block] = series.T @ anomalies
            image += anomalies @ loadings[:, block].T
        leading = np.linalg.eigh(loadings @ loadings.T)[1][:, -most:]
        filling = series @ leading @ leading.T
        series = np.linalg.qr(image)[0]
        done = done + 1

    _, values, patterns = np.linalg.svd(loadings, full_matrices=False)
    modes = min(most, modes_needed(values, unexplained))
    # The modes then have a mean square of about one, like standardised variables.
    return replace(basis, weight=weight * modes**0.5, patterns=patterns[:modes] * (scale > 0))


def share_missing(runs: Runs) -> float:
    """Of the values of those cells that have any."""
    rows = sum(map(len, runs))
    blocks = column_blocks(rows, runs[0].shape[1])
    gaps = np.concatenate([sum(np.isnan(run[:, block]).sum(0) for run in runs) for block in blocks])
    return float(gaps[gaps < rows].mean() / rows) if (gaps < rows).any() else 0.0


def left_out_variance(basis: Basis, runs: Runs, modes: Runs) -> np.ndarray:
    """Of each standardised cell, what its `modes` (T, ·) in those runs do not give."""
    states, variances = np.concatenate(modes), []
    for block in column_blocks(len(states), len(basis.centre)):
        part = basis.at(block)
        errors = (cells_of(runs, block) - part.mean(states)) / np.where(part.scale, part.scale, 1)
        variances.append(np.nansum(errors**2, 0) / (~np.isnan(errors)).sum(0).clip(min=1))
    return np.concatenate(variances)
