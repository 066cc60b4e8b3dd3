"""Learning a state's own dynamics from its single steps."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.models.dnn import DNN
from cgkn.recipe import Recipe
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.loop import Descent, descend
from cgkn.training.descent.windows import Windows
from cgkn.training.linear.polynomials import least_squares

WIDTHS, BATCH, RATE, VALIDATION = (96, 96), 512, 0.02, 0.15
# Off the attractor an untaught network is wild. This share of their spread is added to its inputs.
JITTER = 0.003


@torch.no_grad()
def _add_linear_fit(model: DNN, states: Tensor) -> Tensor:
    """Let the linear path take what it can of the model's errors, which are returned."""
    assert model.drift_path is not None
    errors = states.diff(dim=0) - model.drift()(states[:-1])
    design = torch.nn.functional.pad(states[:-1], (1, 0), value=1.0)
    weights = least_squares(design.double(), errors.double())
    model.drift_path.offset += weights[0]
    model.drift_path.slope += weights[1:]
    return errors.double()


def fit_single_steps(modes: np.ndarray, steps: int, seed: int) -> tuple[DNN, np.ndarray]:
    """A linear map plus a network for the change of `modes` (T, k) in a row, and its noise (k, k).

    The noise is the covariance of the errors on the last rows, which the network never saw.
    """
    recipe = Recipe(
        linear_start=True, activation="silu", dnn=WIDTHS, dt=1.0, steps=steps, learning_rate=RATE,
        validate_every=max(1, steps // 20),
    )  # fmt: skip
    model = build_model(Spec("dnn", (), tuple(map(str, range(modes.shape[1]))), recipe), seed)
    assert isinstance(model, DNN)
    states = torch.tensor(modes, dtype=torch.float32)
    cut = round(len(states) * (1 - VALIDATION))
    model.network.silence()
    model.network.allow_bounds()
    model.network.bounds[:] = torch.stack(states.aminmax(dim=0))
    _add_linear_fit(model, states[:cut])
    pairs = Windows(states, np.arange(cut - 1), 2, 1, [seed])
    jitter = JITTER * states.std(0)
    generator = torch.Generator().manual_seed(seed)

    def misfit(before: Tensor, after: Tensor) -> Tensor:
        return (before + model.drift()(before) - after).square().mean()

    def loss(step: int) -> Iterator[Tensor]:
        before, after = pairs.draw(step, BATCH).unbind(1)
        yield misfit(before + jitter * torch.randn(before.shape, generator=generator), after)

    def validate() -> float:
        return misfit(states[cut:-1], states[cut + 1 :]).item()

    descend(
        model, Descent("single steps", recipe, loss, validate, True), Checkpoints(), progress=True
    )
    held_out = _add_linear_fit(model, states)[cut:]
    return model, (held_out.T @ held_out / len(held_out)).numpy() + 1e-12 * np.eye(modes.shape[1])
