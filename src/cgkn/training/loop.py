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
from cgkn.progress import progress_bar
from cgkn.recipe import Recipe
from cgkn.training.checkpoints import Checkpoints
from cgkn.training.soap import Soap

MAX_BAD_STEPS = 25
_log = logging.getLogger("cgkn")


@dataclass
class Stage:
    """`recipe.steps` steps on `loss`. With `validate`, the weights that score lowest are kept."""

    name: str
    recipe: Recipe
    loss: Callable[[int], Iterable[Tensor]]
    validate: Callable[[], float] | None = None


def _optimiser(model: DynamicalModel, recipe: Recipe) -> torch.optim.Optimizer:
    noise = model.noise_parameters() if isinstance(model, ConditionalGaussianModel) else []
    networks = [p for p in model.parameters() if all(p is not other for other in noise)]
    groups: list[dict[str, Any]] = [
        {"params": networks, "peak": recipe.learning_rate, "weight_decay": recipe.weight_decay}
    ]
    if noise and recipe.noise_learning_rate:
        groups.append({"params": noise, "peak": recipe.noise_learning_rate, "weight_decay": 0.0})
    return Soap(groups) if recipe.optimiser == "soap" else torch.optim.AdamW(groups)


def _rate_factor(recipe: Recipe, step: int) -> float:
    ramp = min(1, (step + 1) / (recipe.ramp_steps + 1))
    if recipe.schedule == "constant":
        return ramp
    return ramp * (1 + math.cos(math.pi * step / recipe.steps)) / 2


def _take_step(
    model: DynamicalModel, stage: Stage, optimiser: torch.optim.Optimizer, step: int
) -> bool:
    """One update. If the gradient is not finite, change nothing and return False."""
    weights = [weight for group in optimiser.param_groups for weight in group["params"]]
    for weight in weights:
        weight.grad = None
    for part in stage.loss(step):
        part.backward()
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    norm = torch.cat([gradient.reshape(-1) for gradient in gradients]).norm().item()
    if not math.isfinite(norm):
        return False
    if 0 < stage.recipe.clip < norm:
        torch._foreach_mul_(gradients, stage.recipe.clip / norm)
    for group in optimiser.param_groups:
        group["lr"] = group["peak"] * _rate_factor(stage.recipe, step)
    optimiser.step()
    return True


def run_stage(
    model: DynamicalModel,
    stage: Stage,
    checkpoints: Checkpoints,
    saved: dict[str, Any] | None = None,
    progress: bool = False,
) -> None:
    """Train in place, going on from the checkpoint `saved` if there is one."""
    recipe, optimiser = stage.recipe, _optimiser(model, stage.recipe)
    run: dict[str, Any] = {
        "step": 0,
        "bad": 0,
        "skipped": 0,
        "stale": 0,
        "best": None,
        "score": math.inf,
    }
    if saved is not None:
        run = saved["run"]
        model.load_state_dict(saved["model"])
        optimiser.load_state_dict(saved["optimiser"])
        _log.info("Resuming %s at step %d of %d.", stage.name, run["step"], recipe.steps)

    with progress_bar(stage.name, recipe.steps, progress, initial=run["step"], unit="step") as bar:
        while run["step"] < recipe.steps and not 0 < recipe.patience <= run["stale"]:
            finite = _take_step(model, stage, optimiser, run["step"])
            run["step"] += 1
            run["bad"], run["skipped"] = (
                (0, run["skipped"]) if finite else (run["bad"] + 1, run["skipped"] + 1)
            )
            if run["bad"] >= min(MAX_BAD_STEPS, recipe.steps):
                raise CGKNError(
                    f"The gradients stayed non-finite for {run['bad']} steps of {stage.name}, up "
                    f"to step {run['step']}. Lower learning_rate or dt, or shorten the horizon."
                )
            if stage.validate and (
                run["step"] % recipe.validate_every == 0 or run["step"] == recipe.steps
            ):
                score = stage.validate()
                run["stale"] += 1
                if score < run["score"]:
                    run.update(score=score, best=copy.deepcopy(model.state_dict()), stale=0)
                bar.set_postfix_str(f"validation {score:.4g}, best {run['score']:.4g}", False)
            bar.update()
            if checkpoints.due():
                states = {"model": model.state_dict(), "optimiser": optimiser.state_dict()}
                checkpoints.write({"stage": stage.name, "run": run, **states})
    if run["skipped"]:
        _log.warning(
            "%d steps of %s had non-finite gradients and were skipped.", run["skipped"], stage.name
        )
    if run["best"] is not None:
        model.load_state_dict(run["best"])
