"""An observation operator says what an instrument measures: a weighted sum of some columns."""

from typing import NamedTuple

import numpy as np

# An operator interpolates to a point, or averages over an area. From `FUNCTION` on, a kind numbers
# a function of several fields, whose stencils stand side by side until it is linearised.
POINT, AREA, FUNCTION = 0, 1, 2


class Operators(NamedTuple):
    """Operator i is Σⱼ weights[i, j] × (the column numbered columns[i, j]), of one of the `kinds`.

    The columns are those of a result: the observed variables, and then the hidden ones or their
    cells. Many observations may share an operator, as the pixels of a series of images do.
    """

    columns: np.ndarray
    weights: np.ndarray
    kinds: np.ndarray

    @classmethod
    def of_points(cls, columns: np.ndarray, weights: np.ndarray) -> "Operators":
        return cls(columns, weights, np.full(len(columns), POINT, np.int8))

    @classmethod
    def of_columns(cls, count: int) -> "Operators":
        return cls.of_points(np.arange(count)[:, None], np.ones((count, 1)))

    @classmethod
    def joined(cls, parts: list["Operators"]) -> "Operators":
        """Put some below one another. The list is emptied on the way, which frees their memory."""
        width, count = max(p.columns.shape[1] for p in parts), sum(len(p.kinds) for p in parts)
        columns, weights = np.empty((count, width), np.int32), np.zeros((count, width))
        kinds = np.concatenate([part.kinds for part in parts])
        while parts:
            part = parts.pop()
            own, filled = slice(count - len(part.kinds), count), slice(part.columns.shape[1])
            columns[own] = part.columns[:, -1:]
            columns[own, filled], weights[own, filled], count = (
                part.columns,
                part.weights,
                own.start,
            )
        return cls(columns, weights, kinds)

    @property
    def sensors(self) -> np.ndarray:
        """Each counts as a sensor in one column: a point's heaviest, and any other's first."""
        if self.columns.shape[1] == 1:
            return self.columns[:, 0]
        own = np.where(self.kinds == POINT, self.weights.argmax(1), 0)
        return np.take_along_axis(self.columns, own[:, None], 1)[:, 0]

    def at(self, chosen: slice | np.ndarray) -> "Operators":
        return Operators(*(own[chosen] for own in self))

    def variance_bound(self, variances: np.ndarray, variables: np.ndarray) -> np.ndarray:
        """Give the variance of each sum, if the errors of one variable's columns go together.

        The `variances` of those, and the numbers of their `variables`, have the columns' shape.
        """
        found = np.zeros(len(self.columns))
        for variable in np.unique(variables):
            sizes = np.abs(self.weights) * (variables == variable)
            found += sizes.sum(1) * (sizes * variances).sum(1)
        return found

    def independent_parts(self, cells_a_part: float) -> np.ndarray:
        """An area averages out errors that go together only over so many cells. Count its parts."""
        cells = 1 / (self.weights**2).sum(1).clip(min=1e-300)
        return np.where(self.kinds == AREA, np.maximum(1, cells / cells_a_part), 1)
