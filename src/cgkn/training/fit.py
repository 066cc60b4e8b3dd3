"""The one entry to training: from records to a model that is ready to save."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record, Schema
from cgkn.io.times.cycles import cycle_names
from cgkn.models.base import Spec
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import reduced
from cgkn.models.report import LINEAR_ONLY, Report
from cgkn.recipe import Recipe, check_settings
from cgkn.training.assessment import climatology
from cgkn.training.defaults import default_modes, default_recipe
from cgkn.training.limits import check_columns, check_feasible
from cgkn.training.linear.modes import fit_basis
from cgkn.training.method import Options, Problem, Training
from cgkn.training.methods.choice import Choice, usable_settings

_log = logging.getLogger("cgkn")


def _check_names(schema: Schema) -> None:
    names = {*schema.observed, *schema.hidden}
    if clashes := sorted({"time", "gap", *(f"{name}_std" for name in names)} & names):
        raise CGKNError(f"Results have their own column {clashes[0]!r}. Rename it or leave it out.")


def pose(
    records: Sequence[Record], choice: Choice, settings: Mapping[str, Any], derive: bool = True
) -> Problem:
    """With `derive`, open settings follow from the records. Without, they keep base values."""
    schema = records[0].schema
    stated = tuple(settings)
    settings = usable_settings(choice.method, check_settings(settings))[0]
    _check_names(schema)
    whole_runs = [r.values for r in records]
    observed = records[0].observed
    hidden = records[0].hidden
    basis = None
    gridded = any(name in schema.fields for name in schema.hidden)
    shape = len(observed), len(hidden), sum(map(len, whole_runs))
    modes = default_modes(*shape, gridded, settings) if derive else settings.get("modes", 0)
    if modes:
        cells = [run[:, schema.given :] for run in whole_runs]
        basis = fit_basis(cells, [schema.size(name) for name in schema.hidden], modes)
        modes = len(basis.patterns)
        hidden = tuple(f"mode {i + 1}" for i in range(modes))
    runs = [reduced(run, basis).astype(float, copy=False) for run in whole_runs]

    inputs = schema.columns(schema.inputs), cycle_names(schema.cycles)
    recipe = Recipe(layout=settings.get("layout", "dense"))
    spec = Spec(choice.kind, observed, hidden, recipe, *inputs)
    check_columns(spec, runs)
    settings["modes"] = modes
    if derive:
        recipe = default_recipe(runs, spec, settings, choice.method.defaults)
    else:
        recipe = Recipe(**settings)
    return Problem(replace(spec, recipe=recipe), runs, basis, whole_runs, stated)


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


def _announce(report: Report, progress: bool) -> None:
    if report.is_linear:
        _log.warning(LINEAR_ONLY)
    errors = [f"{name} {row['da']:.3g}" for name, row in report.validation.items() if "da" in row]
    if errors:
        level = logging.WARNING if progress else logging.INFO
        _log.log(level, "DA error (NRMSE) on the validation rows: %s.", ", ".join(errors))


def fit_records(
    records: Sequence[Record],
    choice: Choice,
    settings: Mapping[str, Any],
    options: Options,
    *,
    derive: bool = True,
    threads: int = 1,
) -> Fitted:
    """Fit a model to separate runs by the chosen method. `pose` explains `derive`."""
    seed, method = options.seed, choice.method
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise CGKNError(f"The seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
    with cpu_threads(threads):
        device = resolve_device(str(options.device))
        problem = pose(records, choice, settings, derive)
        check_feasible(problem.spec, problem.runs, device.type != "cpu")
        unused = usable_settings(method, check_settings(settings))[1]
        notes = [f"The method {method.name} does not use {', '.join(unused)}."] if unused else []
        for note in notes:
            _log.warning("%s", note)
        training = Training(method, problem, options._replace(seed=int(seed), device=device)).run()
    report = replace(training.report, reason=choice.reason, notes=(*notes, *training.report.notes))
    _announce(report, options.progress)
    return Fitted(
        training.model,
        records[0].schema,
        next(record.step for record in records if record.step),
        climatology(problem.spec, problem.runs).tolist(),
        _ranges(records),
        int(seed),
        report,
        training.basis,
        training.linear,
        training.ridge,
    )
