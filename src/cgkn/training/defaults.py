"""A recipe for a record that nobody has tuned one for."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cgkn.blocks import Runs, row_by_row
from cgkn.io.record import Schema
from cgkn.models.base import Spec
from cgkn.models.parts.basis import Basis
from cgkn.recipe import ROW_BY_ROW, Recipe, Selection, check_settings
from cgkn.scoring.metrics import autocorrelation
from cgkn.training.gaps import fill_short_gaps
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.gappy_modes import FEW_GAPS, modes_through_gaps
from cgkn.training.linear.modes import UNEXPLAINED, fit_basis
from cgkn.training.runs import gapless_starts, joined, observed_rows

DA_SAMPLES_PER_STEP = 1000
# More hidden columns than this are replaced by modes.
FEW_COLUMNS = 16
LEADING_MODES = 4
# The settings of the DNN and of CG-Reg, and those of a local model.
OF_RIVALS = ("dnn", "threshold", "thresholds", "intercept")
OF_LOCAL: tuple[str, ...] = ("periodic", "channels", "dilations", "smoothing", "input_noise")
OF_LOCAL += ("members", "inflation", "model_noise")
Settings = dict[str, Any]


class Traits(NamedTuple):
    """Defaults may follow from these. `typical_change` is in standard deviations a row."""

    runs: Runs
    spec: Spec
    rows: int
    correlation_time: int
    typical_change: float
    stated: tuple[str, ...]


# A method's own defaults, given the settings that are stated or that all methods share.
Defaults = Callable[[Traits, Settings], Settings]


def principal_modes(
    cells: Cells, sensors: Runs, schema: Schema, settings: Mapping[str, Any], progress: bool
) -> tuple[Basis | None, Runs]:
    """Give any basis for the hidden `cells`, and the runs of what a model then sees of them.

    Few columns need no modes. Of many, more sensors can tell more modes apart.
    """
    gridded = any(name in schema.fields for name in schema.hidden)
    named = any(settings.get(name) for name in ("thresholds", "unscored", "mirrored"))
    plain = settings.get("layout") == "ring" or (
        not gridded and (cells.count <= FEW_COLUMNS or named)
    )
    worth_having = min(int(np.clip(2 * sensors[0].shape[1] + 16, 32, 96)), cells.rows // 10)
    most = settings.get("modes", 0 if plain else max(1, worth_having))
    if not most:
        return None, cells.runs
    if cells.survey.missing_in_used_rows <= FEW_GAPS:
        basis = fit_basis(cells, most)
        return basis, [basis.modes(run) for run in cells.runs]
    basis, paths = modes_through_gaps(cells, sensors, most, UNEXPLAINED, progress)
    # These methods learn from sparse truth, so a row without any value is not made up.
    empty = [row_by_row(lambda block: np.isnan(block).all(1), run) for run in cells.runs]
    return basis, [np.where(e[:, None], np.nan, path) for e, path in zip(empty, paths, strict=True)]


def validation_share(rows: int, derive: bool = True) -> float:
    if not derive:
        return Selection().validation
    return 0.2 if rows < 20_000 else 0.15


def usual_split(rows: int, schema: Schema, derive: bool) -> Settings:
    return {"validation": validation_share(rows, derive)}


def correlation_time(values: np.ndarray) -> int:
    """τ: the lag, in rows, at which the typical variable's autocorrelation falls below 1/e."""
    lags = max(2, len(values) // 20)
    faded = [np.append(autocorrelation(column, lags) < 1 / math.e, True) for column in values.T]
    return int(np.median([flags.argmax() for flags in faded]))


def _typical_change(values: np.ndarray) -> float:
    """The typical variable moves this far in a row, in its standard deviations."""
    changes = np.diff(values, axis=0) / np.nanstd(values, 0)
    counts = np.maximum((~np.isnan(changes)).sum(0), 1)
    return float(np.median(np.sqrt(np.nansum(changes**2, 0) / counts)))


def _representative(runs: Runs, spec: Spec, modes: int) -> np.ndarray:
    """These columns show the time scale: no inputs, no faint modes, and sparse ones if need be."""
    values, m = joined(runs), len(spec.observed)
    hidden = values[:, spec.given + spec.typical_hidden][:, : LEADING_MODES if modes else None]
    dense = hidden[:, np.isnan(hidden).mean(0) < 0.5]
    observed = joined([fill_short_gaps(run[:, :m], m) for run in runs])
    return np.hstack([observed, dense]) if m or dense.size else hidden


def _usable_length(covered: np.ndarray, wanted: int) -> int:
    """The longest window, up to `wanted`, that fits between the gaps in many places."""
    while wanted > 4 and len(gapless_starts(covered, wanted)) < covered.sum() / 5:
        wanted = int(wanted * 0.8)
    return wanted


def _windows(recipe: Settings, covered: np.ndarray, tau: int, rows: int, run_rows: int) -> None:
    """Fill in the lengths of the forecasts, the DA windows and their warm-ups."""
    horizon = _usable_length(covered, int(np.clip(tau // 2, 3, min(12, max(3, rows // 30)))) + 1)
    horizon = recipe.setdefault("horizon", horizon)
    recipe.setdefault("warm_up", int(min(max(3 * tau, 10), rows / 40, run_rows / 4)))
    wanted = int(np.clip(10 * tau, 60, DA_SAMPLES_PER_STEP / 4))
    wanted = max(wanted, 3 * recipe.get("da_warm_up", 0), 2 * horizon)
    recipe.setdefault("da_window", _usable_length(covered, min(wanted, len(covered) // 2)))
    recipe.setdefault("da_warm_up", recipe["da_window"] // 4)


def default_recipe(runs: Runs, spec: Spec, settings: Mapping[str, Any], own: Defaults) -> Recipe:
    """Fill in what `settings` leave open, for runs with the columns that `spec` names.

    Later defaults follow from earlier settings, whether those were given or derived. The
    method's `own` come last.
    """
    recipe = check_settings(settings)
    observed = len(spec.observed)
    hidden = len(spec.hidden)
    rows = sum(map(len, runs))
    run_rows = int(np.median([len(run) for run in runs]))
    typical = _representative(runs, spec, recipe.get("modes", 0))
    tau = min(correlation_time(typical), run_rows // 4)
    dense = recipe.setdefault("layout", "dense") == "dense"
    latent = recipe.get("latent", min(hidden + max(6, hidden), 16) if dense else 6)
    validation = recipe.setdefault("validation", validation_share(rows))
    covered = observed_rows(runs, observed)
    _windows(recipe, covered[: len(covered) - round(rows * validation)], tau, rows, run_rows)

    # A large state costs more for each sample, so it gets fewer samples and steps.
    cost = max(1.0, (observed + latent * (1 if dense else observed)) / 24) ** 2
    samples = min(DA_SAMPLES_PER_STEP / math.sqrt(cost), rows)
    window = recipe["da_window"]
    steps = recipe.get("steps", int(np.clip(rows / 3, 600, max(600, 2800 / cost**0.25))))
    forecasts = int(np.clip(rows // 8, 16, 48)) // (1 if dense else 6)
    sparse = np.isnan(joined(runs)[:, spec.given :]).mean() > 0.5
    derived: Settings = ROW_BY_ROW | {
        "latent": latent,
        "steps": steps,
        "initial_variance": 1.0,
        "dnn": (max(64, 2 * (observed + hidden) + 16) if dense else 64,) * 3,
        "forecast_windows": forecasts,
        "da_windows": max(1, round(samples / window)),
        "decode_every": 1 if sparse else int(np.clip(min(tau, window) // 6, 1, 4)),
        "validate_every": max(1, steps // 20),
        "threshold": max(0.001, math.log(rows) / (2 * rows)),
    }
    traits = Traits(runs, spec, rows, tau, _typical_change(typical), tuple(settings))
    return Recipe(**derived | own(traits, derived | recipe) | recipe)
