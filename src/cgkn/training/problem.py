"""From records and settings to a training that is ready to run."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.io.record import Record, Schema
from cgkn.io.times.cycles import cycle_names
from cgkn.models.base import Spec
from cgkn.recipe import Recipe, check_settings
from cgkn.training.defaults import default_recipe
from cgkn.training.limits import check_columns, check_feasible
from cgkn.training.linear.cells import Cells
from cgkn.training.method import Options, Problem, Training
from cgkn.training.methods.choice import Choice, usable_settings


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
    given = [loaded(run[:, : schema.given]).astype(float) for run in whole_runs]
    areas = [schema.areas(name) for name in schema.hidden]
    cells = Cells([run[:, schema.given :] for run in whole_runs], areas)
    sensors = [run[:, : len(observed)] for run in given]
    basis, seen = choice.method.find_modes(cells, sensors, gridded, settings)
    modes = 0 if basis is None else len(basis.patterns)
    runs = [np.hstack([own, loaded(rest)]) for own, rest in zip(given, seen, strict=True)]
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
    return Problem(replace(spec, recipe=recipe), runs, basis, whole_runs, stated, schema)


def begin(
    records: Sequence[Record],
    choice: Choice,
    settings: Mapping[str, Any],
    options: Options,
    derive: bool,
) -> Training:
    problem = pose(records, choice, settings, derive)
    bound_to_gpu = str(options.device) != "cpu" and not options.timed
    check_feasible(problem.spec, problem.runs, bound_to_gpu)
    training = Training(choice.method, problem, options)
    training.report = replace(training.report, reason=choice.reason)
    return training
