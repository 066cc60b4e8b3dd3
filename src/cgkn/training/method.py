"""A method is a list of stages, and each stage works on one `Training` in progress."""

import copy
import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.blocks import Runs
from cgkn.devices import seeded
from cgkn.io.record import Schema
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.build import build_model
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.limits import SensorLimits
from cgkn.models.report import Loss, Report, StepsTaken
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.protocol import ScoringSet
from cgkn.training.defaults import Defaults, principal_modes
from cgkn.training.descent.checkpoints import Checkpoints, fingerprint
from cgkn.training.descent.loop import Descent, descend
from cgkn.training.descent.placement import CPU, Placement, candidates, explanation, seconds_a_step
from cgkn.training.runs import Examples, joined, set_scaling, split_runs, with_mirror_images

Stage = Callable[["Training"], None]


@dataclass(frozen=True)
class Method:
    """A way to fit a model: its `stages` in order, and its `defaults` for a record.

    `find_modes` has the arguments of `principal_modes`. The method needs the settings in `fixed`
    to be as they are there, and has no use for those in `unused`.
    `model_class` is a user's own, in place of the class that the spec names.
    """

    name: str
    stages: tuple[Stage, ...]
    defaults: Defaults
    find_modes: Callable[..., tuple[Basis | None, Runs]] = principal_modes
    fixed: Mapping[str, Any] = field(default_factory=dict)
    unused: tuple[str, ...] = ()
    model_class: type[DynamicalModel] | None = None

    def without(self, *left_out: Stage) -> "Method":
        return replace(self, stages=tuple(s for s in self.stages if s not in left_out))


class Problem(NamedTuple):
    """What a model is built from, and the `runs` (T, observed, inputs, hidden) that it sees.

    With a `basis`, the hidden variables there are its modes, and `cells` are the runs as they
    came, with the columns of the `schema`. `stated` names the settings that the user gave.
    """

    spec: Spec
    runs: Runs
    basis: Basis | None = None
    cells: Runs = ()
    stated: tuple[str, ...] = ()
    schema: Schema | None = None

    @property
    def sizes(self) -> list[int]:
        """The number of columns of each of the user's hidden variables."""
        schema = self.schema
        return [*map(schema.size, schema.hidden)] if schema else [1] * len(self.spec.hidden)

    @property
    def bounds(self) -> np.ndarray | None:
        return self.schema.column_bounds() if self.schema else None


class Options(NamedTuple):
    """With a `checkpoint` path, an interrupted fit resumes to the same result.

    The checkpoint is used only for the same problem, method, seed and `code`, a digest of the
    caller's source. `start_from` is another checkpoint, which the caller vouches for.
    If `timed`, each descent runs on the `device` or on the CPU, whichever is faster.
    """

    seed: int = 0
    device: torch.device | str = "cpu"
    checkpoint: Path | None = None
    code: str = ""
    progress: bool = False
    start_from: Path | None = None
    timed: bool = False


class Training:
    """The model so far, its data, and what the stages have found.

    `start` holds the weights before any descent. `enough` says why no more steps are wanted.
    """

    def __init__(self, method: Method, problem: Problem, options: Options) -> None:
        self.method, self.problem, self.options = method, problem, options
        self.spec, self.recipe, self.basis = problem.spec, problem.spec.recipe, problem.basis
        self.model = build_model(self.spec, options.seed, method.model_class)
        self.values = joined(with_mirror_images(problem.runs, self.spec))
        set_scaling(self.model, self.values)
        self.training_runs, self.validation_runs = split_runs(problem.runs, self.spec)
        self.held_out = (
            ScoringSet(self.spec, self.validation_runs) if self.validation_runs else None
        )
        self.report = Report(method.name, "")
        self.losses: list[Loss] = []
        self.devices: set[str] = set()
        self.start: dict[str, Tensor] = {}
        self.enough = ""
        self.linear: DynamicalModel | None = None
        self.ridge: LaggedRidge | None = None
        self.limits: SensorLimits | None = None
        self._unseeing: DynamicalModel | None = None
        self._done = 0
        self._checkpoints = Checkpoints()
        self._resumed: dict[str, Any] | None = None

    @cached_property
    def examples(self) -> Examples:
        return Examples.of(self.model, self.training_runs)

    def _place(self, placement: Placement) -> None:
        self.examples = self.examples._replace(u=self.examples.u.to(placement.device))
        self.model.to(placement.device)
        self.model.scans = placement.scan

    def _fastest(self, prepare: Callable[[], Descent | None]) -> Placement:
        seconds = {}
        for placement in candidates(self.model, torch.device(self.options.device)):
            self._place(placement)
            if (descent := prepare()) is None or not descent.recipe.steps:
                return CPU
            name = descent.name
            with seeded(placement.device, self.options.seed):
                seconds[placement] = seconds_a_step(self.model, descent)
        chosen = min(seconds, key=seconds.__getitem__)
        note = explanation(name, seconds, chosen)
        logging.getLogger("cgkn").log(
            logging.WARNING if self.options.progress else logging.INFO, note
        )
        self.report = replace(self.report, notes=(*self.report.notes, note))
        return chosen

    def started_model(self) -> DynamicalModel:
        model = copy.deepcopy(self.model)
        model.load_state_dict(self.start)
        return model

    @property
    def unseeing_model(self) -> DynamicalModel:
        """The model as it was before any stage let it learn from the validation rows."""
        return self._unseeing or self.model

    def keep_unseeing_model(self) -> None:
        self._unseeing = copy.deepcopy(self.model)

    def descend(self, prepare: Callable[[], Descent | None]) -> None:
        """`prepare` gives any descent that there is to take, on the model's present device."""
        resumed, self._resumed = self._resumed, None
        options = self.options
        placement = (
            self._fastest(prepare) if options.timed else Placement(torch.device(options.device))
        )
        self._place(placement)
        if (descent := prepare()) is not None:
            taken, losses = descend(
                self.model, descent, self._checkpoints, resumed, options.progress
            )
            self.note_steps(taken)
            self.losses += losses
            self.devices.add(str(placement.device))
        if options.timed:  # What follows a descent goes row by row, which suits the CPU.
            self._place(CPU)

    def note_steps(self, taken: StepsTaken) -> None:
        if taken.planned:
            self.report = replace(self.report, stages=(*self.report.stages, taken))

    def _resume(self) -> int:
        """Go back to an interrupted run's last checkpoint, and give its stage's place."""
        options = self.options
        if options.checkpoint is None:
            return 0
        stages = [stage.__name__ for stage in self.method.stages]
        choices = [self.method.name, stages, self.problem.stated, options.seed, options.code]
        self._checkpoints = Checkpoints(
            options.checkpoint, fingerprint(self.spec, self.values, choices)
        )
        self._resumed = saved = self._checkpoints.read(options.start_from)
        if saved is None:
            return 0
        self.model.load_state_dict(saved["model"])
        self.start = saved["start"]
        self.report = replace(self.report, stages=tuple(StepsTaken(*s) for s in saved["stages"]))
        self.losses = [Loss(*point) for point in saved["losses"]]
        return stages.index(saved["stage"])

    def run(self, until: Stage | None = None) -> "Training":
        """Take the stages that are left, or only those up to and including one.

        A user's layers may draw random numbers, as dropout does, so those are seeded too.
        """
        stages = self.method.stages
        first = self._resume() if self._done == 0 else self._done
        self._done = len(stages) if until is None else stages.index(until) + 1
        with seeded(self.options.device, self.options.seed):
            for place in range(first, self._done):
                self._checkpoints.context = {
                    "stage": stages[place].__name__,
                    "start": self.start,
                    "stages": [*map(tuple, self.report.stages)],
                    "losses": [*map(tuple, self.losses)],
                }
                stages[place](self)
        return self
