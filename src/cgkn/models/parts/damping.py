"""A forecast goes over to climatology where its model can no longer be trusted."""

from dataclasses import dataclass

import numpy as np


def ramp(lead: float | np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """It is 1 up to the lead `start`, and falls to 0 at the `end`. Both may be infinite."""
    finite = np.isfinite(end)
    start, end = np.where(finite, start, 0), np.where(finite, end, 1)
    return np.where(finite, ((end - lead) / (end - start)).clip(0, 1), 1.0)


@dataclass(frozen=True)
class Damping:
    """Each of the model's variables has its climatological `mean`, and two leads. Its forecast is

        mean + w × (the model's forecast − mean),

    where w falls from 1 at the lead `start` to 0 at the lead `end`.
    """

    mean: np.ndarray
    start: np.ndarray
    end: np.ndarray

    def weights(self, lead: int) -> np.ndarray:
        return ramp(lead, self.start, self.end)

    @property
    def leads(self) -> tuple[int, int] | None:
        """The first variable begins to go over at the one, and the last has done at the other."""
        if not (finite := np.isfinite(self.end)).any():
            return None
        return int(self.start[finite].min()), int(self.end[finite].max())

    def at(self, variables: np.ndarray) -> "Damping":
        return Damping(*(own[variables] for own in vars(self).values()))

    def fits(self, variables: int) -> bool:
        shapes = {own.shape for own in vars(self).values()}
        return (
            shapes == {(variables,)}
            and not (np.isfinite(self.end) & (self.start >= self.end)).any()
        )
