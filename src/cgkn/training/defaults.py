"""A recipe for a record that nobody has tuned one for."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from cgkn.models.anchored import LEVELS_SEEN
from cgkn.models.base import Spec
from cgkn.models.parts.memory import Memory, carried_forward
from cgkn.recipe import ROW_BY_ROW, Recipe, check_settings, steps_row_by_row
from cgkn.scoring.metrics import autocorrelation
from cgkn.training.linear.ridge import errors_by_depth
from cgkn.training.runs import Runs, fill_short_gaps, gapless_starts, joined, observed_rows

DA_SAMPLES_PER_STEP = 1000
# More hidden columns than this are replaced by modes.
FEW_COLUMNS = 16
LEADING_MODES = 4
MOST_LEVELS, MOST_REMEMBERED, LONGEST_DELAY = 8, 72, 64
# The memory is the shallowest whose regression errs by no more than this factor over the best.
WORTH_REMEMBERING = 1.01
LONG_RECORD = 8000
Settings = dict[str, Any]


def default_modes(
    observed: int, hidden: int, rows: int, gridded: bool, settings: Mapping[str, Any]
) -> int:
    """The most modes that are worth having; more sensors can tell more of them apart."""
    if "modes" in settings:
        return int(settings["modes"])
    named = any(settings.get(name) for name in ("thresholds", "unscored", "mirrored"))
    if settings.get("layout") == "ring" or (not gridded and (hidden <= FEW_COLUMNS or named)):
        return 0
    return max(1, min(int(np.clip(2 * observed + 16, 32, 96)), rows // 10))


def correlation_time(values: np.ndarray) -> int:
    """τ: the lag, in rows, at which the typical variable's autocorrelation falls below 1/e."""
    lags = max(2, len(values) // 20)
    faded = [np.append(autocorrelation(column, lags) < 1 / math.e, True) for column in values.T]
    return int(np.median([flags.argmax() for flags in faded]))


def _typical_change(values: np.ndarray) -> float:
    """How far the typical variable moves in a row, in its standard deviations."""
    changes = np.diff(values, axis=0) / np.nanstd(values, 0)
    counts = np.maximum((~np.isnan(changes)).sum(0), 1)
    return float(np.median(np.sqrt(np.nansum(changes**2, 0) / counts)))


def _representative(runs: Runs, spec: Spec, modes: int) -> np.ndarray:
    """The columns that show the time scale: not the inputs, faint modes or sparse variables."""
    values, m = joined(runs), len(spec.observed)
    hidden = values[:, spec.given :][:, : LEADING_MODES if modes else None]
    dense = hidden[:, np.isnan(hidden).mean(0) < 0.5]
    observed = joined([fill_short_gaps(run[:, :m], m) for run in runs])
    return np.hstack([observed, dense])


def _usable_length(covered: np.ndarray, wanted: int) -> int:
    """The longest window, up to `wanted`, that fits between the gaps in many places."""
    while wanted > 4 and len(gapless_starts(covered, wanted)) < covered.sum() / 5:
        wanted = int(wanted * 0.8)
    return wanted


def _memory(runs: Runs, spec: Spec, run_rows: int, pooled: bool) -> tuple[int, ...]:
    """A plain lag, and then delays that grow evenly, as far back as a regression gains by them.

    Deeper levels would only add noise that the networks cannot see, and so cannot cancel.
    """
    longest = max(1, min(LONGEST_DELAY, run_rows // 16))
    affordable = max(1, MOST_REMEMBERED // (len(spec.observed) + len(spec.inputs)))
    levels = min(MOST_LEVELS, affordable, 2 + int(math.log2(longest)))
    spans = (1, *np.geomspace(1, min(longest, 3 ** (levels - 1)), levels - 1).round().astype(int))

    memory = Memory(spec.given, len(spec.observed) + len(spec.inputs), spans)
    values = joined(runs)
    centre = np.nanmean(values, 0)
    scale = np.nanstd(values, 0).clip(min=1e-300)
    if pooled:
        scale[spec.given :] = 1
    scale[memory.remembered : spec.given] = 1
    designs, targets = [], []
    for run in runs:
        given, hidden = np.split((run - centre) / scale, [spec.given], 1)
        held = carried_forward(given)
        designs.append(memory.along(memory.at_rest(held[0]), held[1:]))
        targets.append(hidden)
    errors = errors_by_depth(np.vstack(designs), np.vstack(targets), memory.levels)
    return spans[: max(LEVELS_SEEN, int(np.argmax(errors <= WORTH_REMEMBERING * errors.min())))]


def _windows(recipe: Settings, covered: np.ndarray, tau: int, rows: int, run_rows: int) -> None:
    """Fill in the lengths of the forecasts, the DA windows and their warm-ups."""
    horizon = _usable_length(covered, int(np.clip(tau // 2, 3, min(12, max(3, rows // 30)))) + 1)
    horizon = recipe.setdefault("horizon", horizon)
    recipe.setdefault("warm_up", int(min(max(3 * tau, 10), rows / 40, run_rows / 4)))
    wanted = int(np.clip(10 * tau, 60, DA_SAMPLES_PER_STEP / 4))
    wanted = max(wanted, 3 * recipe.get("da_warm_up", 0), 2 * horizon)
    recipe.setdefault("da_window", _usable_length(covered, min(wanted, len(covered) // 2)))
    recipe.setdefault("da_warm_up", recipe["da_window"] // 4)


def _from_a_linear_start(spec: Spec, rows: int, change: float, steps: int) -> Settings:
    """Networks that correct a linear model, trained mainly for the filter."""
    long = rows >= LONG_RECORD
    return {
        "dt": float(np.clip(1.3 * change, 0.01, 0.3)),
        "activation": "silu",
        "autoencoder": (96, 96) if long else (48, 48),
        "eta": (64, 64) if long else (48, 48),
        "norm": "roots",
        "autoencoder_weight": 0.0,
        "latent_weight": 0.0,
        "da_weight": 2.0,
        "trial_steps": min(200, steps // 2) if spec.kind != "dnn" else 0,
        "learning_rate": 0.012,
        "weight_decay": 0.05,
        "filter_bits": 32,
    }


def _from_scratch(recipe: Settings, tau: int, steps: int) -> Settings:
    """The paper's form, which needs its autoencoder and latent losses."""
    ring = recipe["layout"] == "ring"
    banded = ring and recipe.get("scheme", "discrete") == "discrete"
    return {
        "dt": 1 / max(tau, 2),
        "autoencoder": (48, 48),
        "eta": (48, 48),
        "latent_weight": 0.3,
        "da_weight": 2.0,
        "pretrain_steps": steps // 2 if ring else 0,
    } | ({"reach": 2, "filter_bits": 32} if banded else {})


def default_recipe(runs: Runs, spec: Spec, settings: Mapping[str, Any]) -> Recipe:
    """Fill in what `settings` leave open, for runs with the columns that `spec` names.

    Later defaults follow from earlier settings, whether those were given or derived.
    """
    recipe = check_settings(settings)
    observed = len(spec.observed)
    hidden = len(spec.hidden)
    rows = sum(map(len, runs))
    run_rows = int(np.median([len(run) for run in runs]))
    typical = _representative(runs, spec, recipe.get("modes", 0))
    tau = min(correlation_time(typical), run_rows // 4)
    dense = recipe.setdefault("layout", "dense") == "dense"
    anchored = recipe.setdefault("linear_start", dense)
    latent = recipe.setdefault("latent", min(hidden + max(6, hidden), 16) if dense else 6)
    validation = recipe.setdefault("validation", 0.2 if rows < 20_000 else 0.15)
    covered = observed_rows(runs, observed)
    _windows(recipe, covered[: len(covered) - round(rows * validation)], tau, rows, run_rows)
    remembers = anchored and spec.kind in ("cgkn", "koopnet") and steps_row_by_row(recipe)
    if remembers and "memory" not in recipe:
        recipe["memory"] = _memory(runs, spec, run_rows, bool(recipe.get("modes")))

    # A large state costs more for each sample, so it gets fewer samples and steps.
    cost = max(1.0, (observed + latent * (1 if dense else observed)) / 24) ** 2
    samples = min(DA_SAMPLES_PER_STEP / math.sqrt(cost), rows)
    window = recipe["da_window"]
    steps = recipe.setdefault("steps", int(np.clip(rows / 3, 600, max(600, 2800 / cost**0.25))))
    forecasts = int(np.clip(rows // 8, 16, 48)) // (1 if dense else 6)
    room = window > recipe["da_warm_up"] + recipe["horizon"] + recipe.get("stride", 1)
    sparse = np.isnan(joined(runs)[:, spec.given :]).mean() > 0.5
    derived: Settings = ROW_BY_ROW | {
        "correlated_noise": dense,
        "initial_variance": 1.0,
        "dnn": (max(64, 2 * (observed + hidden) + 16) if dense else 64,) * 3,
        "forecast_windows": forecasts,
        "filtered_windows": forecasts if room else 0,
        "da_windows": max(1, round(samples / window)),
        "decode_every": 1 if sparse else int(np.clip(min(tau, window) // 6, 1, 4)),
        "validate_every": max(1, steps // 20),
        "patience": 8,
        "residual_steps": 100,
        "threshold": max(0.001, math.log(rows) / (2 * rows)),
    }
    if anchored:
        derived |= _from_a_linear_start(spec, rows, _typical_change(typical), steps)
    else:
        derived |= _from_scratch(recipe, tau, steps)
    return Recipe(**(derived | recipe))
