"""The authors' scoring protocol, for any model or baseline. `values` is (T, variables)."""

from collections.abc import Callable

import numpy as np

from cgkn.errors import CGKNError
from cgkn.scoring.metrics import Score, nrmse_score

# From starts (windows, variables) and a count, the paths (windows, 1 + count, variables).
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


def score_baselines(
    values: np.ndarray,
    mean: np.ndarray,
    observed: int,
    scored: list[int],
    horizon: int,
    warm_up: int,
) -> dict[str, dict[str, Score]]:
    """Scores by baseline and metric. Persistence knows no hidden value, so it has no DA."""
    forecasters = {"persistence": persistence, "climatology": climatology(mean)}
    scores = {
        name: {"forecast": nrmse_score(*path_forecast(values, horizon, scored, forecaster))}
        for name, forecaster in forecasters.items()
    }
    scores["climatology"]["da"] = nrmse_score(da_part(values, observed, warm_up), mean[observed:])
    return scores
