"""A few patterns that stand for many hidden columns, so the model's cost ignores the grid."""

from dataclasses import dataclass, fields, replace

import numpy as np

BLOCK_VALUES = 2**22
# A row with fewer of its cells than this, and fewer than two for each mode, counts as missing.
LEAST_SHARE = 0.5
# Keeps the modes that a row's cells say nothing about near zero.
DAMPING = 1e-3


def column_blocks(rows: int, columns: int) -> list[slice]:
    """Ranges of columns small enough to copy freely."""
    width = max(1, BLOCK_VALUES // max(rows, 1))
    return [slice(first, first + width) for first in range(0, columns, width)]


@dataclass(frozen=True)
class Basis:
    """cell = centre + scale × (modes @ patterns) / weight, for orthonormal patterns.

    `patterns` is (modes, cells), and the other arrays are (cells,). A constant cell has no scale,
    and one that never had a value, such as land, has a NaN centre. `floor` is any variance of a
    standardised cell that the patterns are known to leave out.
    """

    centre: np.ndarray
    scale: np.ndarray
    weight: np.ndarray
    patterns: np.ndarray
    floor: np.ndarray

    def at(self, cells: slice | np.ndarray) -> "Basis":
        """The part that gives some of the cells."""
        return replace(self, **{f.name: getattr(self, f.name)[..., cells] for f in fields(self)})

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        """What the patterns approximate: (T, cells), with zero for a cell that never varies."""
        varies = self.scale > 0
        anomalies = (values - self.centre) * (self.weight / np.where(varies, self.scale, 1))
        anomalies[:, ~varies] = 0
        return anomalies

    def modes(self, values: np.ndarray) -> np.ndarray:
        """The least-squares modes (T, modes) of `values` (T, cells), from the cells present."""
        count = len(self.patterns)
        cells = np.count_nonzero(self.scale)
        modes, lacking = np.zeros((len(values), count)), np.zeros(len(values), int)
        for block in column_blocks(*values.shape):
            anomalies = self.at(block).anomalies(values[:, block])
            missing = np.isnan(anomalies)
            anomalies[missing] = 0
            modes += anomalies @ self.patterns[:, block].T
            lacking += missing.sum(1)
        enough = cells - lacking >= min(LEAST_SHARE * cells, 2 * count)
        for row in np.flatnonzero(enough & (lacking > 0)):
            absent = self.patterns[:, np.isnan(values[row])]
            gram = (1 + DAMPING) * np.eye(count) - absent @ absent.T
            modes[row] = np.linalg.solve(gram, modes[row])
        modes[~enough] = np.nan
        return modes

    def mean(self, modes: np.ndarray) -> np.ndarray:
        """(..., modes) to (..., cells)."""
        cells = modes @ (self.patterns * (self.scale / self.weight))
        cells += self.centre
        return cells

    def spread(self, std: np.ndarray) -> np.ndarray:
        """Each standardised cell's variance, from the modes' covariances (T, modes, modes).

        Given only their standard deviations (T, modes), it takes their errors as independent.
        """
        loadings = self.patterns / self.weight
        if std.ndim == 2:
            return std**2 @ loadings**2
        spread = np.empty((len(std), loadings.shape[1]))
        for block in column_blocks(len(loadings) ** 2, loadings.shape[1]):
            products = (loadings[:, None, block] * loadings[:, block]).astype(std.dtype)
            spread[:, block] = std.reshape(len(std), len(loadings) ** 2) @ products.reshape(
                len(loadings) ** 2, -1
            )
        return spread.clip(min=0)

    def variance(self, std: np.ndarray) -> np.ndarray:
        """The same in the data's units, with what the patterns leave out."""
        return (self.spread(std) + self.floor) * self.scale**2


def reduced(values: np.ndarray, basis: Basis | None) -> np.ndarray:
    """`values` (T, ·), with the hidden columns at their end replaced by any basis's modes."""
    if basis is None:
        return values
    given, hidden = np.split(values, [values.shape[1] - len(basis.centre)], 1)
    return np.hstack([given, basis.modes(hidden)])
