"""The one entry to training: from records to a model that is ready to save."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record, Schema
from cgkn.io.times.axis import REMEMBERED_TIMES
from cgkn.io.times.cycles import cycle_names
from cgkn.models.base import Spec
from cgkn.models.fitted import Fitted
from cgkn.models.report import LINEAR_ONLY, Report
from cgkn.recipe import Recipe, check_settings
from cgkn.scoring.protocol import RANDOM_READINGS, readings_a_row
from cgkn.training.assessment import better_on_validation, climatology
from cgkn.training.defaults import default_recipe
from cgkn.training.descent.single_steps import keep_the_network_if_it_gains
from cgkn.training.descent.stages import shrink
from cgkn.training.limits import check_columns, check_feasible
from cgkn.training.linear.cycles import useful_cycles, with_cycles
from cgkn.training.linear.modes import share_missing
from cgkn.training.method import Options, Problem, Training
from cgkn.training.methods.choice import Choice, usable_settings
from cgkn.training.methods.closed_loop import FEW_GAPS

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
    gridded = any(name in schema.fields for name in schema.hidden)
    if not derive:
        settings.setdefault("modes", 0)
    cells = [run[:, schema.given :] for run in whole_runs]
    sizes = [schema.size(name) for name in schema.hidden]
    basis, seen = choice.method.find_modes(cells, sizes, len(observed), gridded, settings)
    modes = 0 if basis is None else len(basis.patterns)
    runs = (
        [run.astype(float, copy=False) for run in whole_runs]
        if basis is None
        else [
            np.hstack([run[:, : schema.given], own])
            for run, own in zip(whole_runs, seen, strict=True)
        ]
    )
    hidden = tuple(f"mode {i + 1}" for i in range(modes)) or hidden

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


def _begin(
    records: Sequence[Record],
    choice: Choice,
    settings: Mapping[str, Any],
    options: Options,
    derive: bool,
) -> Training:
    problem = pose(records, choice, settings, derive)
    check_feasible(problem.spec, problem.runs, str(options.device) != "cpu")
    training = Training(choice.method, problem, options)
    training.report = replace(training.report, reason=choice.reason)
    return training


def _contest(
    first: Training, records: Sequence[Record], other: Choice, settings: Mapping[str, Any]
) -> Training:
    """Train the `first` method and the `other`, and go on with the one that validates better."""
    if (
        not first.validation_runs
        or share_missing([run[:, first.spec.given :] for run in first.problem.cells]) > FEW_GAPS
    ):
        return first
    first.run(until=shrink)
    alike = {name: getattr(first.recipe, name) for name in ("horizon", "warm_up", "validation")}
    options, path = first.options, first.options.checkpoint
    options = options._replace(
        checkpoint=path and path.with_name(f"{path.name}.{other.method.name}")
    )
    try:
        second = _begin(records, other, alike | dict(settings), options, derive=True)
    except CGKNError:  # The record is too short or too broken for it.
        return first
    second.run(until=keep_the_network_if_it_gains)
    if options.checkpoint is not None:
        options.checkpoint.unlink(missing_ok=True)
    return better_on_validation(first, second)


def fit_records(
    records: Sequence[Record],
    choice: Choice,
    settings: Mapping[str, Any],
    options: Options,
    *,
    derive: bool = True,
    threads: int = 1,
    find_cycles: bool = False,
) -> Fitted:
    """Fit a model to separate runs by the chosen method. `pose` explains `derive`."""
    seed, notes = options.seed, []
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise CGKNError(f"The seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
    with cpu_threads(threads):
        options = options._replace(seed=int(seed), device=resolve_device(str(options.device)))
        if find_cycles and (cycles := useful_cycles(records)):
            records = [with_cycles(record, cycles) for record in records]
            notes.append(
                f"It sees the time of the {' and the '.join(cycles)}, which a regression gains by."
            )
        training = _begin(records, choice, settings, options, derive)
        if choice.challenger is not None:
            training = _contest(training, records, choice.challenger, settings)
        if unused := usable_settings(training.method, check_settings(settings))[1]:
            notes.append(f"The method {training.method.name} does not use {', '.join(unused)}.")
        for note in notes:
            _log.warning("%s", note)
        training.run()
    if not training.spec.observed and training.validation_runs:
        notes.append(RANDOM_READINGS.format(count=readings_a_row(training.spec)))
    report = replace(training.report, notes=tuple(notes))
    _announce(report, options.progress)
    longest = max(records, key=lambda record: len(record.times))
    return Fitted(
        training.model,
        records[0].schema,
        next(record.step for record in records if record.step),
        climatology(training.spec, training.problem.runs).tolist(),
        _ranges(records),
        int(seed),
        report,
        training.basis,
        training.linear,
        training.ridge,
        None if training.spec.observed else longest.times[-REMEMBERED_TIMES:],
    )
