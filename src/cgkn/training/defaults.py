"""A recipe for a record that nobody has tuned one for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cgkn.recipe import Recipe, check_settings
from cgkn.scoring.metrics import autocorrelation
from cgkn.training.stretches import gapless_starts

DA_SAMPLES_PER_STEP = 1000


def memory(values: np.ndarray) -> int:
    """The lag, in samples, at which the typical variable's autocorrelation falls below 1/e."""
    lags = max(2, len(values) // 20)
    faded = [np.append(autocorrelation(column, lags) < 1 / math.e, True) for column in values.T]
    return int(np.median([flags.argmax() for flags in faded]))


def _usable_length(complete: np.ndarray, wanted: int) -> int:
    """The longest window, up to `wanted`, that fits between the gaps in many places."""
    while wanted > 4 and len(gapless_starts(complete, wanted)) < complete.sum() / 5:
        wanted = int(wanted * 0.8)
    return wanted


def default_recipe(values: np.ndarray, observed: int, settings: Mapping[str, Any]) -> Recipe:
    """Fill in what `settings` leave open from `values` (T, observed then hidden).

    Later defaults follow from earlier settings, whether those were given or derived.
    """
    recipe = check_settings(settings)
    rows, hidden, tau = len(values), values.shape[1] - observed, memory(values)
    dense = recipe.setdefault("layout", "dense") == "dense"
    latent = recipe.setdefault("latent", hidden + max(4, min(2 * hidden, 8)) if dense else 6)
    validation = recipe.setdefault("validation", 0.2 if rows < 20_000 else 0.15)
    complete = ~np.isnan(values[: rows - round(rows * validation)]).any(1)

    horizon = _usable_length(complete, int(np.clip(tau // 2, 3, min(12, max(3, rows // 30)))) + 1)
    horizon = recipe.setdefault("horizon", horizon)
    recipe.setdefault("warm_up", int(min(max(3 * tau, 10), rows / 40)))
    wanted = max(
        int(np.clip(10 * tau, 60, DA_SAMPLES_PER_STEP)),
        3 * recipe.get("da_warm_up", 0),
        2 * horizon,
    )
    window = recipe.setdefault(
        "da_window", _usable_length(complete, min(wanted, len(complete) // 2))
    )
    da_warm_up = recipe.setdefault("da_warm_up", window // 4)
    # A large state costs more for each sample, so it gets fewer samples and steps.
    state = observed + latent * (1 if dense else observed)
    cost = max(1.0, (state / 16) ** 2)
    samples = min(DA_SAMPLES_PER_STEP / math.sqrt(cost), rows)
    steps = recipe.setdefault("steps", int(np.clip(rows / 4, 400, max(400, 2400 / cost**0.25))))

    def widths(inputs: int, *usual: int) -> tuple[int, ...]:
        return tuple(max(width, 2 * inputs + 16) if dense else width for width in usual)

    windows = int(np.clip(rows // 8, 16, 48)) // (1 if dense else 6)
    derived = {
        "dt": 1 / max(tau, 2),
        "discrete_time": True,
        "integrator": "euler",
        "linear_start": dense,
        "correlated_noise": dense,
        "initial_variance": 1.0,
        "autoencoder": widths(latent, 48, 48),
        "eta": widths(observed, 48, 48),
        "dnn": widths(observed + hidden, 64, 64, 64),
        "forecast_windows": windows,
        "filtered_windows": windows
        if window > da_warm_up + horizon + recipe.get("stride", 1)
        else 0,
        "da_windows": max(1, round(samples / window)),
        "decode_every": int(np.clip(min(tau, window) // 6, 1, 8)),
        "latent_weight": 0.3,
        "da_weight": 2.0,
        "pretrain_steps": 0 if dense else steps // 2,
        "validate_every": max(1, steps // 20),
        "patience": 8,
        "residual_steps": 100,
        "threshold": max(0.001, math.log(rows) / (2 * rows)),
    }
    return Recipe(**(derived | recipe))
