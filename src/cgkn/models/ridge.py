"""The simplest rival to a filter: a regression of the hidden variables on lagged observations."""

from dataclasses import dataclass

import numpy as np

from cgkn.models.parts.memory import carried_forward

BLOCK_ROWS = 4096


def with_lags(signals: np.ndarray, rows: np.ndarray, lags: int) -> np.ndarray:
    """[1, s(t), s(t − 1), …, s(t − lags)] at `rows`. The first row stands for those before it."""
    earlier = np.maximum(rows[:, None] - np.arange(lags + 1), 0)
    return np.hstack([np.ones((len(rows), 1)), signals[earlier].reshape(len(rows), -1)])


@dataclass(frozen=True)
class LaggedRidge:
    """`weights` (1 + (lags + 1) × given, hidden) act on the standardised given columns."""

    centre: np.ndarray
    scale: np.ndarray
    weights: np.ndarray

    def estimate(self, given: np.ndarray) -> np.ndarray:
        """The hidden variables (T, hidden). A missing observation is carried forward."""
        signals = carried_forward((given - self.centre) / self.scale)
        lags = (len(self.weights) - 1) // len(self.centre) - 1
        blocks = np.split(np.arange(len(given)), range(BLOCK_ROWS, len(given), BLOCK_ROWS))
        return np.vstack([with_lags(signals, rows, lags) @ self.weights for rows in blocks])
