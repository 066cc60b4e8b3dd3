"""The authors' scoring protocol, for any model or baseline. `values` is (T, variables)."""

from collections.abc import Callable

import numpy as np

from cgkn.errors import CGKNError

# From the first samples (windows, variables) and a count, the paths (windows, 1 + count, variables).
Forecaster = Callable[[np.ndarray, int], np.ndarray]


def path_forecast(
    values: np.ndarray, horizon: int, scored: list[int], forecaster: Forecaster
) -> tuple[np.ndarray, np.ndarray]:
    """The truth and the forecast over consecutive windows, each started from its first sample.

    Sample 0 counts. Windows that start in a gap are left out.
    """
    windows = values[: len(values) // horizon * horizon].reshape(-1, horizon, values.shape[1])
    windows = windows[~np.isnan(windows[:, 0]).any(1)]
    if not len(windows):
        raise CGKNError(
            f"No forecast window of {horizon} rows starts on a complete row. Give more data."
        )
    truth, paths = windows[..., scored], forecaster(windows[:, 0], horizon - 1)[..., scored]
    return truth.reshape(-1, len(scored)), paths.reshape(-1, len(scored))


def persistence(starts: np.ndarray, count: int) -> np.ndarray:
    return np.repeat(starts[:, None], 1 + count, 1)


def climatology(mean: np.ndarray) -> Forecaster:
    return lambda starts, count: np.broadcast_to(mean, (len(starts), 1 + count, len(mean)))


def da_part(values: np.ndarray, observed: int, warm_up: int) -> np.ndarray:
    """What the DA score counts: the hidden variables, after the warm-up."""
    return values[warm_up:, observed:]
