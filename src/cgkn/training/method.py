"""A method says how to pose a problem from records, and how to train a model on it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cgkn.blocks import Runs, loaded
from cgkn.errors import CGKNError
from cgkn.io.record import Record, Schema
from cgkn.io.times.cycles import cycle_names
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.points import Points
from cgkn.recipe import Recipe, check_settings
from cgkn.training.defaults import Defaults, Settings, default_recipe, principal_modes, usual_split
from cgkn.training.descent.trainer import Options, Trainer
from cgkn.training.feasibility import check_columns
from cgkn.training.linear.cells import Cells
from cgkn.training.problem import Problem


class Trained(NamedTuple):
    """The `model` has not learned from the validation rows.

    If it began as a linear model, `networks_kept` is the share that it keeps of what they add.
    If it learned from readings alone, the `reanalysis` has the fields that it made of them.
    """

    model: DynamicalModel
    networks_kept: float | None = None
    reanalysis: Problem | None = None


def _check_names(schema: Schema) -> None:
    names = {*schema.observed, *schema.hidden}
    if clashes := sorted({"time", "gap", *(f"{name}_std" for name in names)} & names):
        raise CGKNError(f"Results have their own column {clashes[0]!r}. Rename it or leave it out.")


@dataclass(frozen=True)
class Method:
    """It trains a model of some `kind`. Its parts run in this order:

    screen       gives any reason not to challenge a rival model with it
    split        gives the settings that say which rows validate
    find_modes   gives any basis, and has the arguments of `principal_modes`
    defaults     gives the settings that follow from the record
    checks       refuse a problem that it could not finish; each is told whether a GPU is certain
    train        learns from the training rows, or from all unless the method `holds_out` some
    refit        lets that model learn from the validation rows too, in place

    It needs the settings in `fixed` to be as they are there, and has no use for those in `unused`.
    A model that is `assessed` gets scores on the validation rows, and baselines. One that is not
    `calibrated` keeps its filter's own band. To replace a rival, it must lower the DA error by the
    `needed_gain`, which is negative if it has merits that this score does not show.
    """

    name: str
    kind: str
    defaults: Defaults
    train: Callable[[Problem, Trainer], Trained]
    refit: Callable[[Any, Problem, Trainer], None] | None = None
    find_modes: Callable[..., tuple[Basis | None, Runs]] = principal_modes
    checks: tuple[Callable[[Problem, bool], None], ...] = ()
    fixed: Mapping[str, Any] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    holds_out: bool = True
    assessed: bool = True
    calibrated: bool = True
    needs_sensors: bool = True
    split: Callable[[int, Schema, bool], Settings] = usual_split
    screen: Callable[[Trained, Sequence[Record], Settings, Options], str] | None = None
    # One short validation part cannot be trusted with a smaller difference between two methods.
    needed_gain: float = 0.05

    def usable(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
        """Give the settings that it uses, with its fixed ones, and the names of the others."""
        settings = check_settings(settings)
        unused = [name for name in settings if name in self.unused]
        if settings.get("layout") == "grid" and "layout" not in self.fixed:
            raise CGKNError("Only the method local has the layout grid. Ask for that method.")
        for name, needed in self.fixed.items():
            if settings.get(name, needed) != needed and name not in unused:
                raise CGKNError(
                    f"The method {self.name} needs {name}={needed!r}, not {settings[name]!r}. "
                    "Leave out the setting or the method."
                )
        return {k: v for k, v in settings.items() if k not in unused} | dict(self.fixed), unused

    def pose(
        self,
        records: Sequence[Record],
        stated: Mapping[str, Any],
        derive: bool = True,
        progress: bool = False,
        modes_of_all_rows: bool = False,
    ) -> Problem:
        """With `derive`, open settings follow from the records. Without, they keep base values.

        Any modes are those of the training rows, so that the validation rows can judge them too.
        """
        schema, observed = records[0].schema, records[0].observed
        settings = self.usable(stated)[0]
        _check_names(schema)
        whole_runs = [record.values for record in records]
        rows = sum(map(len, whole_runs))
        settings = self.split(rows, schema, derive) | settings
        if not derive:
            settings.setdefault("modes", 0)

        held_out = round(rows * settings["validation"]) * (self.holds_out and not modes_of_all_rows)
        areas = [schema.areas(name) for name in schema.hidden]
        cells = Cells([run[:, schema.given :] for run in whole_runs], areas, held_out)
        given = [loaded(run[:, : schema.given]).astype(float) for run in whole_runs]
        sensors = [run[:, : len(observed)] for run in given]
        basis, seen = self.find_modes(cells, sensors, schema, settings, progress)
        count = 0 if basis is None else len(basis.patterns)
        if not isinstance(basis, Points):
            settings["modes"] = count
        runs = [np.hstack([own, loaded(rest)]) for own, rest in zip(given, seen, strict=True)]

        hidden = tuple(f"mode {i + 1}" for i in range(count)) or records[0].hidden
        inputs = schema.columns(schema.inputs), cycle_names(schema.cycles)
        layout = Recipe(layout=settings.get("layout", "dense"))
        spec = Spec(self.kind, observed, hidden, layout, *inputs, basis=basis)
        check_columns(spec, runs)
        recipe = (
            default_recipe(runs, spec, settings, self.defaults) if derive else Recipe(**settings)
        )
        spec = replace(spec, recipe=recipe)
        return Problem(spec, runs, whole_runs, tuple(stated), schema, self.holds_out)
