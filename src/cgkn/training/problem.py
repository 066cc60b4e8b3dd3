"""A problem has all that a method learns from. No stage changes it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from cgkn.blocks import Runs
from cgkn.io.record import Schema
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.build import build_model
from cgkn.observations.table import Observations
from cgkn.recipe import Recipe
from cgkn.scoring.protocol import ScoringSet
from cgkn.training.runs import joined, set_scaling, split_runs, with_mirror_images

_Model = TypeVar("_Model", bound=DynamicalModel)


@dataclass(frozen=True)
class Problem:
    """The `spec` builds a model, which sees the `runs` (T, observed, inputs, hidden).

    If their hidden variables are modes, `cells` are the runs as they came, with the columns of the
    `schema`. `stated` names the settings that the user gave. If it `holds_out`, the last rows
    validate.
    """

    spec: Spec
    runs: Runs
    cells: Runs = ()
    stated: tuple[str, ...] = ()
    schema: Schema | None = None
    holds_out: bool = True

    @property
    def recipe(self) -> Recipe:
        return self.spec.recipe

    @property
    def whole_runs(self) -> Runs:
        return self.cells or self.runs

    @property
    def sizes(self) -> list[int]:
        """Each of the user's hidden variables has this many columns."""
        schema = self.schema
        return [*map(schema.size, schema.hidden)] if schema else [1] * len(self.spec.hidden)

    @property
    def bounds(self) -> np.ndarray | None:
        return self.schema.column_bounds() if self.schema else None

    @cached_property
    def all_runs(self) -> Runs:
        return with_mirror_images(self.runs, self.spec)

    @cached_property
    def _parts(self) -> tuple[Runs, Runs]:
        return split_runs(self.runs, self.spec) if self.holds_out else (self.all_runs, [])

    @property
    def training_runs(self) -> Runs:
        return self._parts[0]

    @property
    def validation_runs(self) -> Runs:
        return self._parts[1]

    @cached_property
    def held_out(self) -> ScoringSet | None:
        """It scores the model's own variables on the validation rows."""
        of_modes = replace(self.spec, basis=None)
        return ScoringSet(of_modes, self.validation_runs) if self.validation_runs else None

    @property
    def whole_validation_runs(self) -> Runs:
        return split_runs(self.whole_runs, self.spec)[1]

    def validation_scoring(
        self, spec: Spec | None = None, observations: Sequence[Observations] = ()
    ) -> ScoringSet:
        """Give the set that scores the user's columns on the validation rows, for a model of this
        or another `spec`."""
        spec = spec or self.spec
        spec = replace(spec, recipe=spec.recipe.changed(warm_up=self.recipe.scoring.warm_up))
        rows = self.whole_validation_runs
        return ScoringSet(
            spec, rows, observations=observations, bounds=self.bounds, schema=self.schema
        )

    def untrained(self, model_class: type[_Model], seed: int) -> _Model:
        """Build a model that is scaled to these runs."""
        model = build_model(self.spec, seed, model_class)
        set_scaling(model, joined(self.all_runs))
        return cast(_Model, model)
