"""The one training loop."""

import copy
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from statistics import fmean
from typing import Any

import torch
from torch import Tensor

from cgkn.devices import cpu_threads, generators
from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.models.build import is_users
from cgkn.models.parts.networks import Network, Shapes
from cgkn.models.report import Loss, StepsTaken
from cgkn.progress import progress_bar
from cgkn.recipe import Optimisation, Recipe, Selection
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.optimiser import Optimiser

MAX_BAD_STEPS = 25
# The history of a descent has at most this many points, each the mean over the steps before it.
HISTORY_POINTS = 200
# The weighted terms of a loss, or of a part of it, by name.
Terms = dict[str, Tensor]
# A loss comes in parts. Each is differentiated alone, so its memory is soon free again.
Part = Callable[[], Terms]
_log = logging.getLogger("cgkn")


def in_one_part(loss: Callable[[int], Terms]) -> Callable[[int], Sequence[Part]]:
    return lambda step: [partial(loss, step)]


@dataclass
class Descent:
    """It takes `steps` on a `loss`. The best weights are those with the lowest `validate`.

    With `may_keep_first`, those may be the weights that it begins with.
    """

    name: str
    steps: int
    optimisation: Optimisation
    selection: Selection
    loss: Callable[[int], Sequence[Part]]
    validate: Callable[[], float] | None = None
    may_keep_first: bool = False

    @classmethod
    def of(cls, name: str, recipe: Recipe, *rest: Any) -> "Descent":
        return cls(name, recipe.stages.steps, recipe.optimisation, recipe.selection, *rest)


@dataclass
class _Run:
    """A stage has come this far. `bad` counts non-finite steps in a row.

    `score` is that of the `best` weights, which may be the first. `stale` counts the validations
    since the `lowest` score of the stage's own steps. `history` has a step, a term and its value,
    and `recent` the terms of the steps that it does not have yet.
    """

    step: int = 0
    bad: int = 0
    skipped: int = 0
    stale: int = 0
    lowest: float = math.inf
    score: float = math.inf
    best: dict[str, Tensor] | None = None
    history: list[tuple[int, str, float]] = field(default_factory=list)
    recent: list[dict[str, float]] = field(default_factory=list)

    def add_to_history(self) -> None:
        for term in self.recent[0] if self.recent else ():
            self.history.append((self.step, term, fmean(terms[term] for terms in self.recent)))
        self.recent = []

    def note(self, score: float, model: DynamicalModel) -> None:
        self.history.append((self.step, "validation", float(score)))
        self.stale += 1
        if score < self.lowest and self.step:
            self.lowest, self.stale = score, 0
        if score < self.score:
            self.score = score
            self.best = copy.deepcopy(model.state_dict())


def _optimisers(model: DynamicalModel, settings: Optimisation) -> list[tuple[Optimiser, float]]:
    """One for the noise levels and one for all other trainable weights, with their peak rates."""
    noise = model.noise_parameters()
    packed = {part.weights: part.shapes for part in model.modules() if isinstance(part, Network)}
    shapes: dict[Tensor, Shapes] = {
        weight: packed.get(weight, [weight.shape])
        for weight in model.parameters()
        if weight.requires_grad
    }
    of_noise: dict[Tensor, Shapes] = {w: shapes.pop(w) for w in noise if w.requires_grad}
    groups = (
        (shapes, settings.weight_decay, settings.learning_rate),
        (of_noise, 0.0, settings.noise_learning_rate),
    )
    return [
        (Optimiser(group, settings.optimiser, decay), rate)
        for group, decay, rate in groups
        if group and rate
    ]


def _rate_factor(descent: Descent, step: int) -> float:
    settings = descent.optimisation
    ramp = min(1, (step + 1) / (settings.ramp_steps + 1))
    if settings.schedule == "constant":
        return ramp
    return ramp * (1 + math.cos(math.pi * step / descent.steps)) / 2


def _values(terms: Terms) -> dict[str, float]:
    return {name: term.item() for name, term in terms.items()}


def _backward(part: Part) -> dict[str, float]:
    terms = part()
    if (total := reduce(add, terms.values())).requires_grad:
        total.backward()
    return _values(terms)


def _gradients(part: Part, weights: list[Tensor]) -> tuple[dict[str, float], Sequence[Any]]:
    terms = part()
    if not (weights and (total := reduce(add, terms.values())).requires_grad):
        return _values(terms), [None] * len(weights)
    return _values(terms), torch.autograd.grad(total, weights, allow_unused=True)


def _backward_in_threads(
    parts: Sequence[Part], weights: list[Tensor], threads: int
) -> Sequence[dict[str, float]]:
    """The gradients are added in the parts' order, so they are the very same as in one thread."""
    with cpu_threads(1), ThreadPoolExecutor(threads) as pool:
        found = pool.map(partial(_gradients, weights=weights), parts)
        by_part, gradients = zip(*found, strict=True)
    for weight, *own in zip(weights, *gradients, strict=True):
        if present := [gradient for gradient in own if gradient is not None]:
            weight.grad = reduce(add, present).clone()
    return by_part


def _set_gradients(parts: Sequence[Part], weights: list[Tensor], threads: int) -> dict[str, float]:
    """Give the loss by term."""
    for weight in weights:
        weight.grad = None
    if min(threads, len(parts)) > 1:
        by_part = _backward_in_threads(parts, weights, threads)
    else:
        by_part = [_backward(part) for part in parts]
    names = dict.fromkeys(name for terms in by_part for name in terms)
    return {name: sum(terms.get(name, 0.0) for terms in by_part) for name in names}


def _take_step(
    descent: Descent, optimisers: list[tuple[Optimiser, float]], step: int, threads: int
) -> dict[str, float] | None:
    """Take one step and give its loss by term. A gradient that is not finite changes nothing."""
    weights = [weight for optimiser, _ in optimisers for weight in optimiser.weights]
    terms = _set_gradients(descent.loss(step), weights, threads)
    gradients = [weight.grad for weight in weights if weight.grad is not None]
    if not gradients:
        return terms
    norm = torch.stack(torch._foreach_norm(gradients)).norm().item()
    if not math.isfinite(norm):
        return None
    if 0 < descent.optimisation.clip < norm:
        torch._foreach_mul_(gradients, descent.optimisation.clip / norm)
    for optimiser, peak in optimisers:
        optimiser.step(peak * _rate_factor(descent, step))
    return terms


@contextmanager
def _mode(model: DynamicalModel, training: bool) -> Iterator[None]:
    """Layers such as dropout act only while steps are taken."""
    before = model.training
    model.train(training)
    try:
        yield
    finally:
        model.train(before)


def descend(
    model: DynamicalModel,
    descent: Descent,
    checkpoints: Checkpoints,
    saved: dict[str, Any] | None = None,
    progress: bool = False,
) -> tuple[StepsTaken, list[Loss]]:
    """Train in place, going on from the checkpoint `saved` if the model has its weights."""
    selection = descent.selection
    run = _Run()
    optimisers = _optimisers(model, descent.optimisation)
    # A run may resume on another device than it began on, and then has no state for the GPU.
    random = dict(zip(("random", "random_on_gpu"), generators(model.centre.device), strict=False))
    if saved is not None:
        run = _Run(**saved["run"])
        for name, generator in random.items():
            generator.set_state(saved.get(name, generator.get_state()))
        for (optimiser, _), memory in zip(optimisers, saved["optimisers"], strict=True):
            optimiser.resume(memory)
        _log.info("Resuming %s at step %d of %d.", descent.name, run.step, descent.steps)
    elif descent.validate and descent.steps and descent.may_keep_first:
        run.note(descent.validate(), model)
        run.stale = 0

    # A user's model may draw random numbers or keep a state, so its parts come one at a time.
    threads = 1 if is_users(model) else torch.get_num_threads()
    bar = progress_bar(descent.name, descent.steps, progress, initial=run.step, unit="step")
    with bar, _mode(model, training=True):
        while run.step < descent.steps and not 0 < selection.patience <= run.stale:
            terms = _take_step(descent, optimisers, run.step, threads)
            run.step += 1
            if terms is None:
                run.skipped += 1
                run.bad += 1
            else:
                run.recent.append(terms)
                run.bad = 0
            if run.step % math.ceil(descent.steps / HISTORY_POINTS) == 0:
                run.add_to_history()
            if run.bad >= min(MAX_BAD_STEPS, descent.steps):
                raise CGKNError(
                    f"The gradients stayed non-finite for {run.bad} steps of {descent.name}, up to "
                    f"step {run.step}. Lower learning_rate or dt, or shorten the horizon."
                )
            due = run.step % selection.validate_every == 0 or run.step == descent.steps
            if descent.validate and due:
                with _mode(model, training=False):
                    score = descent.validate()
                run.note(score, model)
                bar.set_postfix_str(f"validation {score:.4g}, best {run.score:.4g}", False)
            bar.update()
            if checkpoints.due():
                memories = [optimiser.memory() for optimiser, _ in optimisers]
                state = {"run": vars(run), "model": model.state_dict(), "optimisers": memories}
                checkpoints.write(state | {name: one.get_state() for name, one in random.items()})
    if run.skipped:
        _log.warning("Skipped %d steps of %s: non-finite gradients.", run.skipped, descent.name)
    if run.best is not None and selection.keep == "best":
        model.load_state_dict(run.best)
    stalled = run.step < descent.steps
    stopped = f"stopped after {run.stale} validations without a gain" if stalled else "done"
    run.add_to_history()
    losses = [Loss(descent.name, *point) for point in run.history]
    return StepsTaken(descent.name, run.step, descent.steps, stopped), losses
