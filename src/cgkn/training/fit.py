"""The one entry to training: from records to a model that is ready to save."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record, Schema
from cgkn.io.times.cycles import cycle_names
from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import Basis, reduced
from cgkn.models.ridge import LaggedRidge
from cgkn.recipe import Recipe, check_settings
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import model_means, score_baselines, score_ridge
from cgkn.training.defaults import default_modes, default_recipe
from cgkn.training.limits import LARGEST_DENSE_STATE, check_columns
from cgkn.training.linear.direct_path import learn_from_validation
from cgkn.training.linear.modes import calibrate_cells, fit_basis
from cgkn.training.linear.polynomials import can_fit_linear, linear_spec
from cgkn.training.linear.ridge import fit_lagged_ridge
from cgkn.training.runs import Runs, joined, split_runs
from cgkn.training.stages import calibration_runs, regress, train_model

_log = logging.getLogger("cgkn")


class Problem(NamedTuple):
    """What a model is built from, and the `runs` that it sees: with any basis's modes for cells."""

    spec: Spec
    runs: Runs
    basis: Basis | None


def _check_names(schema: Schema) -> None:
    names = {*schema.observed, *schema.hidden}
    if clashes := sorted({"time", "gap", *(f"{name}_std" for name in names)} & names):
        raise CGKNError(f"Results have their own column {clashes[0]!r}. Rename it or leave it out.")


def pose(
    records: Sequence[Record], kind: str, settings: Mapping[str, Any], derive: bool = True
) -> Problem:
    """With `derive`, open settings follow from the records. Without, they keep base values."""
    schema = records[0].schema
    settings = check_settings(settings)
    _check_names(schema)
    runs = [r.values for r in records]
    observed = records[0].observed
    hidden = records[0].hidden
    basis = None
    gridded = any(name in schema.fields for name in schema.hidden)
    shape = len(observed), len(hidden), sum(map(len, runs))
    modes = default_modes(*shape, gridded, settings) if derive else settings.get("modes", 0)
    if modes:
        cells = [run[:, schema.given :] for run in runs]
        basis = fit_basis(cells, [schema.size(name) for name in schema.hidden], modes)
        modes = len(basis.patterns)
        hidden = tuple(f"mode {i + 1}" for i in range(modes))
    runs = [reduced(run, basis).astype(float, copy=False) for run in runs]

    inputs = schema.columns(schema.inputs), cycle_names(schema.cycles)
    spec = Spec(kind, observed, hidden, Recipe(layout=settings.get("layout", "dense")), *inputs)
    check_columns(spec, runs)
    settings["modes"] = modes
    recipe = default_recipe(runs, spec, settings) if derive else Recipe(**settings)
    return Problem(replace(spec, recipe=recipe), runs, basis)


def climatology(problem: Problem) -> np.ndarray:
    """The training mean of the model's variables."""
    spec = problem.spec
    return np.delete(np.nanmean(joined(problem.runs), 0), slice(len(spec.observed), spec.given))


def _baselines(
    spec: Spec, runs: Runs, calibrated: bool = True
) -> tuple[DynamicalModel | None, LaggedRidge | None]:
    """Neither suits a very large state, and the linear model needs consecutive complete rows."""
    if spec.given + len(spec.hidden) > 2 * LARGEST_DENSE_STATE:
        return None, None
    linear = regress(linear_spec(spec), runs, calibrated) if can_fit_linear(joined(runs)) else None
    return linear, fit_lagged_ridge(runs, spec.given, bool(spec.recipe.modes), len(spec.clock))


def _validation_scores(model: DynamicalModel, problem: Problem, cells: Runs) -> str:
    """The DA errors on the validation rows, of the model and of baselines that never saw those."""
    spec, runs, basis = problem
    training = split_runs(runs, spec)[0]
    scoring = ScoringSet(spec, split_runs(cells, spec)[1], basis)
    linear, ridge = _baselines(spec, training, calibrated=False)
    scores = {}
    for name, filtering in (("cgkn", model), ("linear", linear)):
        if isinstance(filtering, ConditionalGaussianModel):
            scores[name] = scoring.da_score(model_means(filtering, scoring))
    if ridge is not None:
        scores["ridge"] = score_ridge(ridge, scoring)["da"]
    mean = climatology(problem._replace(runs=training))
    scores["climatology"] = score_baselines(scoring, mean)["climatology"]["da"]
    return ", ".join(f"{name} {score.value:.3g}" for name, score in scores.items())


def _ranges(records: Sequence[Record]) -> dict[str, list[float]]:
    schema = records[0].schema
    low = np.fmin.reduce([np.fmin.reduce(record.values) for record in records])
    high = np.fmax.reduce([np.fmax.reduce(record.values) for record in records])
    spans = (
        *schema.spans(schema.observed + schema.inputs),
        *schema.spans(schema.hidden, schema.given),
    )
    limits = {
        k: [float(np.fmin.reduce(low[at])), float(np.fmax.reduce(high[at]))] for k, at in spans
    }
    return {name: pair for name, pair in limits.items() if pair[0] < pair[1]}


def fit_records(
    records: Sequence[Record],
    kind: str,
    settings: Mapping[str, Any],
    *,
    derive: bool = True,
    seed: int = 0,
    device: str = "cpu",
    threads: int = 1,
    checkpoint: Path | None = None,
    progress: bool = False,
    code: str = "",
) -> Fitted:
    """Fit a model of the given kind to separate runs and, beside a CGKN, the baselines.

    `pose` explains `derive`, and `cgkn.training.stages.train_model` the checkpoint and `code`.
    """
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise CGKNError(f"The seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
    cells = [record.values for record in records]
    linear = None
    ridge = None
    with cpu_threads(threads):
        target = resolve_device(device)
        spec, runs, basis = problem = pose(records, kind, settings, derive)
        model = train_model(spec, runs, int(seed), target, checkpoint, code, progress)
        if basis is not None and isinstance(model, ConditionalGaussianModel):
            seen, whole = (calibration_runs(some, spec, like=runs) for some in (runs, cells))
            basis = calibrate_cells(basis, model, seen, [run[:, spec.given :] for run in whole])
        training, validation = split_runs(runs, spec)
        summary = _validation_scores(model, problem, cells) if kind == "cgkn" and validation else ""
        if isinstance(model, AnchoredCGKN) and validation:
            learn_from_validation(model, training, validation)
        if kind == "cgkn":
            linear, ridge = _baselines(spec, runs)
    if summary:
        level = logging.WARNING if progress else logging.INFO
        _log.log(level, "DA error (NRMSE) on the validation rows: %s.", summary)
    step = next(record.step for record in records if record.step)
    known = records[0].schema, step, climatology(problem).tolist(), _ranges(records), int(seed)
    return Fitted(model, *known, basis, linear, ridge)
