"""A summary of the recent observations, which the coefficients and the decoder may also see.

Level 0 is the present, and level k follows level k − 1 with a delay of `spans[k]` rows:

    Mₖ(t + 1) = Mₖ(t) + (Mₖ₋₁(t) − Mₖ(t)) / spans[k]

So a span of 1 is a plain lag, and growing spans reach far back with few numbers. The memory
depends on the observations alone, so the model stays conditionally Gaussian.
"""

from collections.abc import Sequence

import numpy as np

from cgkn._kernels.memory import remember


class Memory:
    """x holds `given` columns and then the levels of the first `remembered` of those."""

    def __init__(self, given: int, remembered: int, spans: Sequence[int]) -> None:
        self.given, self.remembered = given, remembered
        self.size = remembered * len(spans)
        present = np.arange(remembered)
        levels = given + np.arange(self.size)
        self._sources = np.concatenate([present, levels])[: self.size]
        self._rates = np.repeat(1 / np.array(spans, float), remembered)

    @property
    def levels(self) -> np.ndarray:
        """The level of each column of x."""
        return np.concatenate(
            [np.zeros(self.given, int), 1 + np.arange(self.size) // self.remembered]
        )

    def change(self) -> np.ndarray:
        """The square matrix for which x(t + 1) − x(t) = x(t) @ matrix, in the memory's columns."""
        columns = self.given + np.arange(self.size)
        matrix = np.zeros((self.given + self.size,) * 2)
        matrix[self._sources, columns], matrix[columns, columns] = self._rates, -self._rates
        return matrix

    def at_rest(self, given: np.ndarray) -> np.ndarray:
        """x for one row, as if its values had always held."""
        return np.concatenate([given, np.resize(given[: self.remembered], self.size)])

    def along(self, first: np.ndarray, later: np.ndarray) -> np.ndarray:
        """x (1 + T, ·), from its `first` row and the given columns of T `later` ones."""
        x = np.empty((1 + len(later), len(first)))
        x[0], x[1:, : self.given] = first, later
        if self.size:
            remember(x, self._sources, self._rates)
        return x


def carried_forward(values: np.ndarray, before: np.ndarray | float = 0.0) -> np.ndarray:
    """`values` (T, ·), with each NaN replaced by the last number above it, or else by `before`."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    last_present = np.maximum.accumulate(np.where(missing, -1, np.arange(len(values))[:, None]))
    return np.where(last_present < 0, before, np.take_along_axis(values, last_present, 0))
