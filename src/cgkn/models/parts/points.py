"""Some models keep every cell in their state, and need no patterns to stand for them."""

from dataclasses import dataclass

import numpy as np

from cgkn.blocks import loaded
from cgkn.models.parts.basis import Basis


@dataclass(frozen=True)
class Points(Basis):
    """This basis has no patterns: each cell is the entry of the state that `numbers` gives it."""

    numbers: np.ndarray

    @property
    def sea(self) -> np.ndarray:
        return ~np.isnan(self.centre)

    @property
    def sites(self) -> int:
        """A model's cost grows with this number."""
        return int(self.sea.sum())

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """Neighbours must be comparable, so each field has one offset and one factor."""
        centre = self._field_means(self.centre)
        variance = self._field_means(self.scale**2 + (self.centre - centre) ** 2)
        return centre, np.sqrt(np.where(variance > 0, variance, 1))

    def _field_means(self, values: np.ndarray) -> np.ndarray:
        """Give each cell the mean of `values` (..., cells) over the sea of its field."""
        members = (self.variables[:, None] == np.arange(self.variables.max() + 1)) * self.sea[
            :, None
        ]
        means = np.where(self.sea, values, 0) @ members / members.sum(0).clip(min=1)
        return np.asarray(means[..., self.variables])

    def pooled(self, values: np.ndarray) -> np.ndarray:
        return self._field_means(values) * self.sea

    def modes(self, values: np.ndarray, least_share: float = 0.0) -> np.ndarray:
        """Land holds its field's mean, so that only a real gap is NaN."""
        values = loaded(values)
        return values if self.sea.all() else np.where(self.sea, values, self.units()[0])

    def mean(self, modes: np.ndarray) -> np.ndarray:
        return np.where(self.sea, modes[..., self.numbers].astype(float), np.nan)

    def variance(self, std: np.ndarray) -> np.ndarray:
        return std[:, self.numbers].astype(float) ** 2

    def fits(self, hidden: int, cells: int) -> bool:
        numbered = np.array_equal(self.numbers, np.arange(cells))
        return hidden == cells and numbered and super().fits(0, cells)
