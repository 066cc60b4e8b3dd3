"""A user may want estimates at places that are no cells of the model."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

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
        width = max(part.columns.shape[1] for part in parts)

        def widened(part: Places) -> Iterator[np.ndarray]:
            margins = [(0, 0), (0, width - part.columns.shape[1])]
            yield np.pad(part.columns, margins, "edge")
            yield from (np.pad(own, margins) for own in part[1:])

        return cls(*map(np.concatenate, zip(*map(widened, parts), strict=True)))

    @property
    def nearest(self) -> np.ndarray:
        return np.take_along_axis(self.columns, self.weights.argmax(1)[:, None], 1)[:, 0]

    def of(self, observations: Observations) -> np.ndarray:
        """Give the place at which each observation was made, or −1."""

        def key(columns: np.ndarray, weights: np.ndarray) -> tuple[tuple[int, float], ...]:
            pairs = zip(columns.tolist(), weights.round(4).tolist(), strict=True)
            return tuple(sorted(pair for pair in pairs if pair[1]))

        numbers = {key(*own): i for i, own in enumerate(zip(*self[:2], strict=True))}
        found = np.full(len(observations.values), -1)
        between = observations.weights.max(1, initial=0) < 1 - 1e-4
        for i in np.flatnonzero(between & np.isin(observations.sensors, self.nearest)):
            found[i] = numbers.get(key(observations.columns[i], observations.weights[i]), -1)
        return found

    def where(self, chosen: slice | np.ndarray) -> "Places":
        return Places(*(own[chosen] for own in self))

    def interpolated(self, mean: np.ndarray, std: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each place's, from those of its columns (T, N, c). Their spread widens the band."""
        found = (self.weights * mean).sum(-1)
        variance = (self.weights * (std**2 + (mean - found[..., None]) ** 2)).sum(-1)
        return found, np.sqrt(variance)
