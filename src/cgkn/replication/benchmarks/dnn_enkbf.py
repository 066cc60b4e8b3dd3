"""The EnKBF with a trained DNN as its model: what a user without equations would otherwise run."""

import numpy as np
import torch

from cgkn._kernels.ensemble import Setting
from cgkn.models.base import DynamicalModel
from cgkn.models.parts.compiled import CompiledMap
from cgkn.replication.paper.truth.ensemble_filters import enkbf
from cgkn.training.noise import step_residuals


@torch.no_grad()
def noise_levels(model: DynamicalModel, values: np.ndarray) -> np.ndarray:
    """σ of each variable in the model's units, from the quadratic variation in training."""
    return step_residuals(model, model.record(values)).square().mean(0).sqrt().numpy()


def dnn_enkbf(
    model: DynamicalModel, sigma: np.ndarray, observations: np.ndarray, members: int, every: int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and spread of the hidden variables, each (T, hidden), in the data's units.

    The filter works in the model's units, and calls the network's kernel without PyTorch.
    """
    network = model.drift()
    assert isinstance(network, CompiledMap)
    (no_tapes,) = network.tapes(members, 1, wanted=False)

    def drift(u: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
        out[:] = network.evaluate(np.array(u.T, np.float32, order="C"), no_tapes).T

    observed, hidden = np.split(np.arange(len(sigma)), [model.observed])
    setting = Setting(observed, hidden, sigma, model.recipe.dynamics.dt, False, every)
    mean, spread = enkbf(drift, np.empty(0), setting, model.standardised(observations), members, 0)
    centre, scale = model.units(slice(model.observed, None))
    return centre + scale * mean, scale * spread
