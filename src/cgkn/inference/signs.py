"""Signs that an estimate is worse than the model itself thinks.

The surprise is a row's mean square innovation, in standard deviations. It is high when the system
does something that training did not show. The dark is 1 in a row without any reading, where a
linearised model can grow too sure of a wrong path. Each is averaged over a short and a long past:

    average ← average + (value − average) / span

The gap counts the recent rows that lacked any one reading, and forgets them within a horizon.
A fixed sensor's silence counts the horizons since its last reading.
"""

import numpy as np

from cgkn.kernels.memory import remember

# No reading counts for more than this square, and a row without any counts as ordinary.
LARGEST_SQUARE, ORDINARY = 25.0, 1.0
SURPRISE_SPANS, DARK_HORIZONS = (3, 30), (1, 6)
AT_FIRST = np.array([ORDINARY, ORDINARY, 0, 0, 0])
SLOW_SURPRISE = 1


def signs_along(
    before: np.ndarray,
    rows: np.ndarray,
    sizes: np.ndarray,
    length: int,
    horizon: int,
    sensors: int = 0,
) -> np.ndarray:
    """(length, 5), for innovations of these `sizes` in those `rows`, after the signs `before`.

    There are so many fixed `sensors`.
    """
    counts = np.bincount(rows, minlength=length)
    squares = np.bincount(rows, np.fmin(np.abs(sizes), LARGEST_SQUARE**0.5) ** 2, length)
    series = np.zeros((1 + length, 8))
    series[:-1, 0] = np.where(counts, squares / counts.clip(min=1), ORDINARY)
    series[:-1, 1] = counts == 0
    series[:-1, 2] = horizon * (counts < max(sensors, 1))
    series[0, 3:] = before
    spans = np.array([*SURPRISE_SPANS, *(horizon * count for count in DARK_HORIZONS), horizon])
    remember(series, np.array([0, 0, 1, 1, 2]), 1 / spans)
    return series[1:, 3:]


def signs_ahead(before: np.ndarray, steps: int, horizon: int) -> np.ndarray:
    """A forecast has no readings."""
    return signs_along(before[: len(AT_FIRST)], np.empty(0, int), np.empty(0), steps, horizon)


def silences(before: np.ndarray, missing: np.ndarray, horizon: int) -> np.ndarray:
    """(T, sensors), for readings that are `missing` (T, sensors), after the silences `before`."""
    rows = np.arange(len(missing))[:, None]
    last = np.maximum.accumulate(np.where(missing, -1, rows))
    return np.where(last < 0, before, 0) + (rows - last) / horizon
