"""A few patterns that stand for many hidden columns, so the model's cost ignores the grid."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np

from cgkn.blocks import column_blocks, row_by_row
from cgkn.constants import ObservationConstants

_LEAST_SHARE = ObservationConstants().least_share


@dataclass(frozen=True)
class Basis:
    """cell = centre + scale × (modes @ patterns) / weight, for orthonormal patterns.

    `patterns` is (modes, cells), `damping` (modes,), and the other arrays (cells,). A constant cell
    has no scale, and one that never had a value, such as land, has a NaN centre. `floor` is any
    variance of a standardised cell that the patterns are known to leave out. `damping` is the
    variance that they leave out of a weighted cell, over each mode's own. `variables` numbers the
    variable that each cell belongs to.
    """

    centre: np.ndarray
    scale: np.ndarray
    weight: np.ndarray
    patterns: np.ndarray
    floor: np.ndarray
    damping: np.ndarray
    variables: np.ndarray
    OF_ALL_CELLS: ClassVar[tuple[str, ...]] = ("damping",)

    @property
    def typical_count(self) -> int:
        """Observations of this many cells a row are sparse, but tell the state."""
        return len(self.patterns) // 8

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Give the offset and the factor of the state. Modes keep their sizes, which say how much
        each matters."""
        return np.zeros(len(self.patterns)), np.ones(len(self.patterns))

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """Average `values` (..., cells) over the cells that a model treats alike."""
        return values

    def fits(self, hidden: int, cells: int) -> bool:
        """Say whether the arrays have the shapes for so many modes and cells."""
        by_cell = {own.shape[-1:] for k, own in vars(self).items() if k not in self.OF_ALL_CELLS}
        by_mode = self.patterns.shape[:-1], self.damping.shape
        return by_cell == {(cells,)} and by_mode == ((hidden,), (hidden,))

    def at(self, cells: slice | np.ndarray) -> Self:
        """The part that gives some of the cells."""
        by_cell = {
            k: own[..., cells] for k, own in vars(self).items() if k not in self.OF_ALL_CELLS
        }
        return replace(self, **by_cell)

    def anomalies(self, values: np.ndarray) -> np.ndarray:
        """The patterns approximate these (T, cells), with zero for a cell that never varies."""
        varies = self.scale > 0
        anomalies = values - self.centre
        anomalies *= self.weight / np.where(varies, self.scale, 1)
        anomalies[:, ~varies] = 0
        return anomalies

    def completed(self, values: np.ndarray) -> np.ndarray:
        """The anomalies, with each gap's expected value given the rest of its row.

        With P the patterns at the cells present and a their anomalies, the expected modes solve
        (P Pᵀ + diag(damping)) z = P a.
        """
        anomalies = self.anomalies(values)
        missing = np.isnan(anomalies)
        anomalies[missing] = 0
        for row in np.flatnonzero(missing.any(1) & anomalies.any(1)):
            absent = self.patterns[:, missing[row]]
            gram = np.diag(1 + self.damping) - absent @ absent.T
            expected = np.linalg.solve(gram, self.patterns @ anomalies[row])
            anomalies[row, missing[row]] = expected @ absent
        return anomalies

    def modes(self, values: np.ndarray, least_share: float = _LEAST_SHARE) -> np.ndarray:
        """The modes (T, modes) of `values` (T, cells). A row with too few cells has none."""
        return row_by_row(partial(self._modes_of_block, least_share), values)

    def _modes_of_block(self, least_share: float, values: np.ndarray) -> np.ndarray:
        varies = self.scale > 0
        present = np.count_nonzero(~np.isnan(values) & varies, 1)
        modes = self.completed(values) @ self.patterns.T
        modes[present < min(least_share * varies.sum(), 2 * len(self.patterns))] = np.nan
        return modes

    def mean(self, modes: np.ndarray) -> np.ndarray:
        """Turn modes (..., modes) into cells (..., cells)."""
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
        count, cells = loadings.shape
        spread = np.empty((len(std), cells))
        # Only many rows repay the cost of forming the product of each two patterns.
        for block in column_blocks(count**2, cells):
            own = loadings[:, block]
            if len(std) < count:
                spread[:, block] = np.einsum("tkc,kc->tc", std @ own, own)
            else:
                products = (own[:, None] * own).reshape(count**2, -1)
                spread[:, block] = std.reshape(len(std), count**2) @ products
        return spread.clip(min=0)

    def variance(self, std: np.ndarray) -> np.ndarray:
        """Give the `spread` in the data's units, with what the patterns leave out."""
        return (self.spread(std) + self.floor) * self.scale**2
