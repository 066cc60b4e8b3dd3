"""A user may want estimates at places that are no cells of the model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cgkn.observations.operators import POINT, Operators
from cgkn.observations.table import Observations


class Places(NamedTuple):
    """Each place lies among some `columns` (N, c) with `weights`, as an observation there does.

    `distances` (N, c) are those to the columns, in about the cells' own spacing.
    """

    columns: np.ndarray
    weights: np.ndarray
    distances: np.ndarray

    @classmethod
    def none(cls) -> "Places":
        return cls(np.empty((0, 1), int), np.empty((0, 1)), np.empty((0, 1)))

    @classmethod
    def joined(cls, parts: Sequence["Places"]) -> "Places":
        columns, weights, _ = Operators.joined([part.operators for part in parts])
        apart = Operators.joined([Operators.of_points(own.columns, own.distances) for own in parts])
        return cls(columns, weights, apart.weights)

    @property
    def operators(self) -> Operators:
        return Operators.of_points(self.columns, self.weights)

    @property
    def nearest(self) -> np.ndarray:
        return self.operators.sensors

    def of(self, observations: Observations) -> np.ndarray:
        """Give the place at which each observation was made, or −1."""

        def key(columns: np.ndarray, weights: np.ndarray) -> tuple[tuple[int, float], ...]:
            pairs = zip(columns.tolist(), weights.round(4).tolist(), strict=True)
            return tuple(sorted(pair for pair in pairs if pair[1]))

        numbers = {key(*own): i for i, own in enumerate(zip(*self[:2], strict=True))}
        columns, weights, kinds = operators = observations.operators
        found = np.full(len(kinds), -1)
        between = (weights.max(1, initial=0) < 1 - 1e-4) & (kinds == POINT)
        for i in np.flatnonzero(between & np.isin(operators.sensors, self.nearest)):
            found[i] = numbers.get(key(columns[i], weights[i]), -1)
        return np.asarray(found[observations.which])

    def where(self, chosen: slice | np.ndarray) -> "Places":
        return Places(*(own[chosen] for own in self))

    def interpolated(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each place's, from those of its columns (T, N, c). Their spread widens the band."""
        found = (self.weights * mean).sum(-1)
        variance = (self.weights * (std**2 + (mean - found[..., None]) ** 2)).sum(-1)
        return found, np.sqrt(variance)
