"""A trainer takes the descents of one fit, each on the best device, and keeps their record.

To resume a fit, its method simply runs again. The trainer gives back each descent that had ended,
and goes on with the one that had not. All else is least squares, and comes out as it did.
"""

import copy
import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from cgkn.devices import seeded
from cgkn.models.base import DynamicalModel
from cgkn.models.report import Loss, StepsTaken
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.loop import Descent, descend
from cgkn.training.descent.placement import CPU, Placement, candidates, explanation, seconds_a_step

# It gives any descent that there is to take, on the model's present device.
Prepare = Callable[[], Descent | None]


class Options(NamedTuple):
    """Options say how a fit runs. With a `checkpoint`, it resumes to the same result.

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


def _place(model: DynamicalModel, placement: Placement) -> None:
    model.to(placement.device)
    model.scans = placement.scan


class Trainer:
    """A trainer's checkpoint is for the fit with that `fingerprint`."""

    def __init__(self, options: Options, fingerprint: str = "") -> None:
        self.options, self.seed = options, options.seed
        self.stages: list[StepsTaken] = []
        self.losses: list[Loss] = []
        self.notes: list[str] = []
        self.devices: set[str] = set()
        self._checkpoints = Checkpoints(options.checkpoint, fingerprint)
        self._saved = self._checkpoints.read(options.start_from) if options.checkpoint else None
        self._ended: dict[str, Any] = self._saved["ended"] if self._saved else {}

    @property
    def steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def descend(self, model: DynamicalModel, stage: str, prepare: Prepare) -> None:
        """Train the model in place. It ends on the CPU, which suits all that goes row by row."""
        if stage not in self._ended:
            self._take(model, stage, prepare)
        if ended := self._ended.get(stage):
            model.load_state_dict(ended["model"])
            self.note(StepsTaken(*ended["taken"]))
            self.losses += [Loss(*point) for point in ended["losses"]]

    def note(self, taken: StepsTaken) -> None:
        if taken.planned:
            self.stages.append(taken)

    def _take(self, model: DynamicalModel, stage: str, prepare: Prepare) -> None:
        options = self.options
        saved = self._saved if self._saved and self._saved["stage"] == stage else None
        if saved:
            model.load_state_dict(saved["model"])
        stated = Placement(torch.device(options.device))
        _place(model, placement := self._fastest(model, prepare) if options.timed else stated)
        if (descent := prepare()) is not None:
            self._checkpoints.context = {"stage": stage, "ended": self._ended}
            # A user's layers may draw random numbers, as dropout does.
            with seeded(placement.device, self.seed):
                taken, losses = descend(model, descent, self._checkpoints, saved, options.progress)
            weights = copy.deepcopy(model.state_dict())
            self._ended[stage] = {
                "model": weights,
                "taken": [*taken],
                "losses": [*map(list, losses)],
            }
            self.devices.add(str(placement.device))
        _place(model, CPU)

    def _fastest(self, model: DynamicalModel, prepare: Prepare) -> Placement:
        seconds = {}
        for placement in candidates(model, torch.device(self.options.device)):
            _place(model, placement)
            if (descent := prepare()) is None or not descent.steps:
                return CPU
            name = descent.name
            with seeded(placement.device, self.seed):
                seconds[placement] = seconds_a_step(model, descent)
        chosen = min(seconds, key=seconds.__getitem__)
        self.notes.append(explanation(name, seconds, chosen))
        level = logging.WARNING if self.options.progress else logging.INFO
        logging.getLogger("cgkn").log(level, self.notes[-1])
        return chosen


class LinearOnly(Trainer):
    """It takes no step, so a method gives just the linear model that it starts from."""

    def descend(self, model: DynamicalModel, stage: str, prepare: Prepare) -> None:
        pass
