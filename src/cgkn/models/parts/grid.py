"""A local model's state is every cell of some fields that share one regular grid."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cgkn.blocks import loaded
from cgkn.models.parts.basis import Basis


class Grid(NamedTuple):
    """A grid has two axes, of which some are `periodic`. A line is a grid of one row."""

    shape: tuple[int, int]
    periodic: tuple[bool, bool]

    @property
    def sites(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def axes(self) -> list[int]:
        """Only these have more than one cell."""
        return [axis for axis, size in enumerate(self.shape) if size > 1]


@dataclass(frozen=True)
class GridPoints(Basis):
    """This basis has no patterns: each cell is the entry of the state that `numbers` gives it.

    `axes` (2, 2) holds the `Grid`. The fields have about so many `degrees_of_freedom` (1,).
    """

    numbers: np.ndarray
    axes: np.ndarray
    degrees_of_freedom: np.ndarray
    OF_ALL_CELLS: ClassVar[tuple[str, ...]] = ("damping", "axes", "degrees_of_freedom")

    @property
    def grid(self) -> Grid:
        (height, width), (down, across) = self.axes.tolist()
        return Grid((height, width), (bool(down), bool(across)))

    @property
    def sea(self) -> np.ndarray:
        return ~np.isnan(self.centre)

    @property
    def typical_count(self) -> int:
        return int(self.degrees_of_freedom[0]) // 2

    def units(self) -> tuple[np.ndarray, np.ndarray]:
        """A rule that is the same everywhere needs one offset and one factor for each field."""
        centre = self._field_means(self.centre)
        variance = self._field_means(self.scale**2 + (self.centre - centre) ** 2)
        return centre, np.sqrt(np.where(variance > 0, variance, 1))

    def _field_means(self, values: np.ndarray) -> np.ndarray:
        """Give each cell the mean of `values` (..., cells) over the sea of its field."""
        sea = self.sea.reshape(-1, self.grid.sites)
        by_field = np.where(sea, values.reshape(*values.shape[:-1], *sea.shape), 0)
        return (by_field.sum(-1) / sea.sum(-1).clip(min=1))[..., self.variables]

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
        if self.axes.shape != (2, 2) or self.degrees_of_freedom.shape != (1,):
            return False
        numbered = np.array_equal(self.numbers, np.arange(cells))
        by_field = np.array_equal(self.variables, self.numbers // max(1, self.grid.sites))
        return hidden == cells and numbered and by_field and super().fits(0, cells)
