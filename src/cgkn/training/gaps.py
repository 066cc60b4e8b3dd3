"""The short gaps of the observations are filled, so that training windows can reach across them."""

import numpy as np
import pandas as pd

from cgkn.training.linear.ridge import MemoryRegression

LONGEST_FILLED = 12
# A sensor is slow if it lacks this share of the rows. So many rows must have all slow sensors.
SLOW, FEWEST_ROWS = 0.5, 30
# Rows that were filled in are left out of the losses, as long as this share of rows remains.
LEAST_MEASURED = 0.25
GUIDE_LAGS, MOST_GUIDES = (-8, -4, -2, -1, 0, 1, 2, 4), 16


def fill_short_gaps(run: np.ndarray, observed: int) -> np.ndarray:
    """Interpolate the observations across gaps of up to `LONGEST_FILLED` rows."""
    missing = np.isnan(run[:, :observed])
    if not missing.any():
        return run
    filled, rows = run.copy(), np.arange(len(run))
    for column in np.flatnonzero(missing.any(0) & ~missing.all(0)):
        present = pd.Series(np.where(missing[:, column], np.nan, rows))
        short = (present.bfill() - present.ffill() - 1 <= LONGEST_FILLED).to_numpy()
        measured = ~missing[:, column]
        filled[short, column] = np.interp(rows[short], rows[measured], run[measured, column])
    return filled


def slow_sensors(observations: np.ndarray) -> np.ndarray:
    """The columns that are mostly gaps, if enough rows have them all."""
    missing = np.isnan(observations)
    slow = np.flatnonzero(missing.mean(0) > SLOW)
    return slow if (~missing[:, slow].any(1)).sum() >= FEWEST_ROWS else slow[:0]


def measured_rows(observations: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """Mark the rows whose losses count, among those that are complete once `filled`.

    A filled value knows the future, so a model would trust it more than it can trust its own guess.
    """
    missing = np.isnan(observations)
    possible = filled & ~missing[:, slow_sensors(observations)].any(1)
    complete = ~missing.any(1)
    return complete if complete.sum() >= LEAST_MEASURED * possible.sum() else possible


def _course(values: np.ndarray, hidden: np.ndarray) -> np.ndarray:
    """The `hidden` variables tell this of how a sensor's `values` (T,) move through its gaps."""
    guides = pd.DataFrame(hidden[:, :MOST_GUIDES]).interpolate(limit_direction="both")
    guides = np.nan_to_num(((guides - guides.mean()) / guides.std()).to_numpy())
    rows, measured = np.arange(len(values)), ~np.isnan(values)
    design = np.hstack([guides[np.clip(rows + lag, 0, rows[-1])] for lag in GUIDE_LAGS])
    changes = np.diff(design[measured], axis=0), np.diff(values[measured])[:, None]
    return design @ MemoryRegression(*changes, np.zeros(design.shape[1], int)).weights[1:, 0]


def mended(run: np.ndarray, observed: int, given: int, slow: np.ndarray) -> np.ndarray:
    """The run with its short gaps filled. Straight lines would be all that a model learns of a
    `slow` sensor's dynamics, so there the hidden variables give the course."""
    if not len(slow):
        return fill_short_gaps(run, observed)
    course = np.zeros_like(run)
    for column in slow[(~np.isnan(run[:, slow])).sum(0) >= FEWEST_ROWS]:
        course[:, column] = _course(run[:, column], run[:, given:])
    return course + fill_short_gaps(run - course, observed)
