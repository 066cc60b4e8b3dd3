"""A local model learns from single steps of patches, so a step's cost ignores the grid's size."""

from zlib import crc32

import numpy as np
import torch
from torch import Tensor

from cgkn.blocks import Runs
from cgkn.models.local import LocalModel
from cgkn.models.parts.convolutions import Patch
from cgkn.recipe import Recipe
from cgkn.training.descent.loop import Descent, Terms, in_one_part
from cgkn.training.descent.trainer import Trainer
from cgkn.training.problem import Problem
from cgkn.training.runs import gapless_starts

# A patch has about this many sites, and the margins that the network needs round them.
PATCH_SITES = 4096
# States may go this far beyond the range of training, as a share of its half.
MARGIN = 0.1


def complete_steps(run: np.ndarray) -> np.ndarray:
    """Give the rows that have every value, and whose next row has too."""
    return gapless_starts(~np.isnan(run).any(1), 2)


class Steps:
    """These are the complete steps of some `runs`."""

    def __init__(self, model: LocalModel, runs: Runs) -> None:
        self.model, self.runs = model, runs
        self.starts = [(n, row) for n, run in enumerate(runs) for row in complete_steps(run)]

    def at(self, chosen: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        """Give the scaled inputs (chosen, ·), and the cells before and after."""
        starts, given = (self.starts[i] for i in chosen), self.model.given
        pairs = self.model.scaled(np.array([self.runs[n][row : row + 2] for n, row in starts]))
        return pairs[:, 0, :given], pairs[:, 0, given:], pairs[:, 1, given:]

    def spread_out(self, count: int) -> tuple[Tensor, Tensor, Tensor]:
        return self.at(np.linspace(0, len(self.starts) - 1, count).astype(int))

    @torch.no_grad()
    def errors(self, count: int) -> Tensor:
        """Give what the model misses of that many steps."""
        inputs, before, after = self.spread_out(count)
        return after - self.model.step(before, inputs)


@torch.no_grad()
def set_climatology(model: LocalModel, runs: Runs) -> None:
    """Give the model the limits of its fields, and the states with which its filter starts."""
    extremes = np.array([[f(run, 0) for run in runs] for f in (np.fmin.reduce, np.fmax.reduce)])
    fields = model.as_fields(model.scaled(extremes).flatten(0, 1)[:, model.given :].nan_to_num())
    low, high = fields.amin((0, 1, 2)), fields.amax((0, 1, 2))
    margin = MARGIN * (high - low) / 2
    model.limits[:] = torch.stack([low - margin, high + margin])
    model.samples[:] = Steps(model, runs).spread_out(len(model.samples))[1]


def _random_patch(model: LocalModel, rng: np.random.Generator) -> tuple[Patch, Tensor]:
    """Also mark the cells (1, height, width, fields) whose neighbours all lie in it."""
    grid, reach = model.grid, model.network.reach
    side = round(PATCH_SITES ** (1 / len(grid.axes))) + 2 * reach
    places: list[Tensor | None] = []
    counted = []
    for size, wraps in zip(*grid, strict=True):
        if size <= side:
            places.append(None)
            counted.append(torch.ones(size))
            continue
        # Patches that reach a wall are drawn more often, or its cells would be seldom in any.
        first = rng.integers(size) if wraps else np.clip(rng.integers(-side, size), 0, size - side)
        own = torch.ones(side)
        own[:reach] = float(not wraps and first == 0)
        own[side - reach :] = float(not wraps and first == size - side)
        places.append((int(first) + torch.arange(side)) % size)
        counted.append(own)
    patch, sea = Patch((places[0], places[1])), model.network.sea
    return patch, patch.cut(sea) * torch.outer(*counted)[..., None].to(sea)


def descend_on_patches(
    model: LocalModel, problem: Problem, trainer: Trainer, stage: str, recipe: Recipe
) -> None:
    """The loss is the mean of each sample's RMS error, so the noisier ones do not drown the rest.

    A filter's members are rougher than the truth. So each sample gets white noise of its own size,
    `input_noise` times the square of a uniform number, which the network learns to take off.
    """
    steps, unseen = Steps(model, problem.training_runs), Steps(model, problem.validation_runs)
    batch = recipe.losses.forecast_windows

    def loss(step: int) -> Terms:
        rng = np.random.default_rng([trainer.seed, crc32(stage.encode()), step])
        inputs, *cells = steps.at(rng.integers(len(steps.starts), size=batch))
        before, after = map(model.as_fields, cells)
        sizes = recipe.losses.input_noise * rng.random((batch, 1, 1, 1), np.float32) ** 2
        noise = torch.tensor(sizes * rng.standard_normal(before.shape, np.float32))
        noisy = model.limited(before + noise.to(before))
        patch, counted = _random_patch(model, rng)
        errors = model.network(noisy, inputs, patch) - patch.cut(after)
        squares = (errors.square() * counted).sum((1, 2, 3)) / counted.sum().clamp(min=1)
        return {"forecast": (squares + 1e-20).sqrt().mean()}

    def validate() -> float:
        return float(unseen.errors(8 * batch).square().mean().sqrt())

    descent = Descent.of(stage, recipe, in_one_part(loss), validate if unseen.starts else None)
    trainer.descend(model, stage, lambda: descent)
    model.residuals[:] = (unseen if unseen.starts else steps).errors(len(model.residuals))
