"""The paper's band comes from a network for the size of the filter's error."""

from functools import partial

import numpy as np
import torch
from torch.nn.functional import mse_loss

from cgkn.blocks import Runs
from cgkn.filters.assimilation import assimilate
from cgkn.models.koopman import CGKN
from cgkn.training.descent.loop import Descent, Terms, in_one_part
from cgkn.training.descent.trainer import Trainer
from cgkn.training.descent.windows import Windows

RESIDUAL_CASES = 512
RESIDUAL_ROWS = 200_000


def _descent(model: CGKN, runs: Runs, seed: int, progress: bool) -> Descent | None:
    """The regression of |u₂ − ψ(μ)| on u₁ by least squares, unless the filter diverges at once."""
    m, recipe, parts = model.observed, model.recipe, []
    for run in (run[-RESIDUAL_ROWS:] for run in runs):
        mean = assimilate(model, run[:, : model.given], band=False, progress=progress).mean
        centre, scale = model.variable_units()
        u = model.record(run)
        errors = (model.variables(u) - torch.tensor((mean - centre) / scale).to(u)).abs()
        parts.append(torch.cat([u[:, :m], errors[:, m:]], 1)[recipe.scoring.warm_up :])
    pairs = torch.cat(parts)
    usable = np.flatnonzero(
        (pairs.abs() < model.spec.constants.filter.divergence_limit).all(-1).cpu().numpy()
    )
    if not len(usable):
        return None
    cases = Windows(pairs, usable, 1, 1, [seed, 2])

    def loss(step: int) -> Terms:
        batch = cases.draw(step, max(1, RESIDUAL_CASES // model.layout.sites))[:, 0]
        return {"residual": mse_loss(model.residual_net(batch[:, :m]) / model.copies, batch[:, m:])}

    settings = recipe.changed(
        steps=recipe.stages.residual_steps, schedule="cosine", weight_decay=0.0
    )
    return Descent.of("residual net", settings, in_one_part(loss))


def fit_residual_net(model: CGKN, runs: Runs, trainer: Trainer) -> None:
    if model.recipe.stages.residual_steps:
        prepare = partial(_descent, model, runs, trainer.seed, trainer.options.progress)
        trainer.descend(model, "residual net", prepare)
