"""The one training loop."""

import copy
import logging
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cgkn.errors import CGKNError
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.parts.networks import Network, Shapes
from cgkn.progress import progress_bar
from cgkn.recipe import Recipe
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.optimiser import Optimiser

MAX_BAD_STEPS = 25
_log = logging.getLogger("cgkn")


@dataclass
class Stage:
    """`recipe.steps` steps on `loss`. With `validate`, the weights that score lowest are kept."""

    name: str
    recipe: Recipe
    loss: Callable[[int], Iterable[Tensor]]
    validate: Callable[[], float] | None = None


@dataclass
class _Run:
    """How far a stage has come. `bad` counts non-finite steps in a row.

    `score` is that of the `best` weights, which may be the first. `stale` counts the validations
    since the `lowest` score of the stage's own steps.
    """

    step: int = 0
    bad: int = 0
    skipped: int = 0
    stale: int = 0
    lowest: float = math.inf
    score: float = math.inf
    best: dict[str, Tensor] | None = None

    def note(self, score: float, model: DynamicalModel) -> None:
        self.stale += 1
        if score < self.lowest and self.step:
            self.lowest, self.stale = score, 0
        if score < self.score:
            self.score = score
            self.best = copy.deepcopy(model.state_dict())


def _optimisers(model: DynamicalModel, recipe: Recipe) -> list[tuple[Optimiser, float]]:
    """The networks' optimiser and, if it is learned, the noise's, each with its peak rate."""
    noise = model.noise_parameters() if isinstance(model, ConditionalGaussianModel) else []
    networks = [module for module in model.modules() if isinstance(module, Network)]
    shapes: dict[Tensor, Shapes] = {network.weights: network.shapes for network in networks}
    optimisers = [(Optimiser(shapes, recipe.optimiser, recipe.weight_decay), recipe.learning_rate)]
    if noise and recipe.noise_learning_rate:
        shapes = {weight: [weight.shape] for weight in noise}
        optimisers.append((Optimiser(shapes, recipe.optimiser), recipe.noise_learning_rate))
    return optimisers


def _rate_factor(recipe: Recipe, step: int) -> float:
    ramp = min(1, (step + 1) / (recipe.ramp_steps + 1))
    if recipe.schedule == "constant":
        return ramp
    return ramp * (1 + math.cos(math.pi * step / recipe.steps)) / 2


def _take_step(stage: Stage, optimisers: list[tuple[Optimiser, float]], step: int) -> bool:
    """One update. If the gradient is not finite, change nothing and return False."""
    weights = [weight for optimiser, _ in optimisers for weight in optimiser.weights]
    for weight in weights:
        weight.grad = None
    for part in stage.loss(step):
        part.backward()
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    norm = torch.stack(torch._foreach_norm(gradients)).norm().item()
    if not math.isfinite(norm):
        return False
    if 0 < stage.recipe.clip < norm:
        torch._foreach_mul_(gradients, stage.recipe.clip / norm)
    for optimiser, peak in optimisers:
        optimiser.step(peak * _rate_factor(stage.recipe, step))
    return True


def run_stage(
    model: DynamicalModel,
    stage: Stage,
    checkpoints: Checkpoints,
    saved: dict[str, Any] | None = None,
    progress: bool = False,
) -> None:
    """Train in place, going on from the checkpoint `saved` if there is one."""
    recipe = stage.recipe
    run = _Run()
    optimisers = _optimisers(model, stage.recipe)
    if saved is not None:
        run = _Run(**saved["run"])
        model.load_state_dict(saved["model"])
        for (optimiser, _), memory in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.resume(memory)
        _log.info("Resuming %s at step %d of %d.", stage.name, run.step, recipe.steps)
    elif stage.validate and recipe.steps and recipe.linear_start:
        run.note(stage.validate(), model)
        run.stale = 0

    with progress_bar(stage.name, recipe.steps, progress, initial=run.step, unit="step") as bar:
        while run.step < recipe.steps and not 0 < recipe.patience <= run.stale:
            finite = _take_step(stage, optimisers, run.step)
            run.step += 1
            run.skipped += not finite
            run.bad = 0 if finite else run.bad + 1
            if run.bad >= min(MAX_BAD_STEPS, recipe.steps):
                raise CGKNError(
                    f"The gradients stayed non-finite for {run.bad} steps of {stage.name}, up to "
                    f"step {run.step}. Lower learning_rate or dt, or shorten the horizon."
                )
            due = run.step % recipe.validate_every == 0 or run.step == recipe.steps
            if stage.validate and due:
                score = stage.validate()
                run.note(score, model)
                bar.set_postfix_str(f"validation {score:.4g}, best {run.score:.4g}", False)
            bar.update()
            if checkpoints.due():
                memories = [optimiser.memory() for optimiser, _ in optimisers]
                state = {"run": vars(run), "model": model.state_dict(), "optimisers": memories}
                checkpoints.write({"stage": stage.name, **state})
    if run.skipped:
        _log.warning("Skipped %d steps of %s: non-finite gradients.", run.skipped, stage.name)
    if run.best is not None:
        model.load_state_dict(run.best)
