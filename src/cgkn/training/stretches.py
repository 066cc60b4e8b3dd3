"""Finding the stretches of a record that have no gap."""

import numpy as np


def gapless_starts(complete: np.ndarray, length: int) -> np.ndarray:
    """The rows that begin `length` complete rows in a row."""
    gaps = np.concatenate([[0], np.cumsum(~complete)])
    return np.flatnonzero(gaps[length:] == gaps[:-length])
