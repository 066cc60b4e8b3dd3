"""A local model's state is every cell of some fields that share one regular grid."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from cgkn.models.parts.points import Points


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
class GridPoints(Points):
    """`axes` (2, 2) holds the `Grid`. The fields have about so many `degrees_of_freedom` (1,)."""

    axes: np.ndarray
    degrees_of_freedom: np.ndarray
    OF_ALL_CELLS: ClassVar[tuple[str, ...]] = ("damping", "axes", "degrees_of_freedom")

    @property
    def grid(self) -> Grid:
        (height, width), (down, across) = self.axes.tolist()
        return Grid((height, width), (bool(down), bool(across)))

    @property
    def sites(self) -> int:
        return self.grid.sites

    @property
    def typical_count(self) -> int:
        return int(self.degrees_of_freedom[0]) // 2

    def fits(self, hidden: int, cells: int) -> bool:
        if self.axes.shape != (2, 2) or self.degrees_of_freedom.shape != (1,):
            return False
        by_field = np.array_equal(self.variables, self.numbers // max(1, self.grid.sites))
        return by_field and super().fits(hidden, cells)
