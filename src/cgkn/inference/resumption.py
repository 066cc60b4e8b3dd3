"""An `Assimilation` in progress as named arrays, so that a later process can go on with it."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.inference.blackouts import Blackout, Blackouts
from cgkn.inference.posterior import Filter
from cgkn.models.base import ConditionalGaussianModel


def to_arrays(rows: int, moving: Filter, blackouts: Blackouts) -> dict[str, np.ndarray]:
    tensors = {"rows": torch.tensor(rows), "fading": blackouts.fading}
    if state := moving.state:
        tensors |= state._asdict()
    if blackout := blackouts.ongoing:
        parts = {"row": torch.tensor(blackout.row), "inputs": blackout.inputs}
        parts |= {"factor": blackout.factor, **blackout.start._asdict()}
        tensors |= {f"blackout_{name}": part for name, part in parts.items()}
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()}


def from_arrays(
    model: ConditionalGaussianModel, arrays: Mapping[str, np.ndarray]
) -> tuple[int, Filter, Blackouts]:
    def tensor(name: str) -> Tensor:
        return torch.tensor(arrays[name], device=model.centre.device)

    def state(prefix: str) -> Gaussian:
        mean, covariance = tensor(prefix + "mean"), tensor(prefix + "covariance")
        blocks, size = model.blocks, model.known + model.latent
        sizes = blocks.latent, size // blocks.sites
        shapes = [(blocks.sites, q, (2 * blocks.reach + 1) * q) for q in sizes]
        if mean.shape != (size,) or covariance.shape not in shapes:
            raise ValueError("its state does not fit the model")
        return Gaussian(mean, covariance)

    moving, blackouts = Filter(model), Blackouts(model)
    blackouts.fading = tensor("fading")
    if "mean" in arrays:
        moving.state = state("")
    if "blackout_row" in arrays:
        rest = state("blackout_"), tensor("blackout_inputs"), tensor("blackout_factor")
        blackouts.ongoing = Blackout(int(arrays["blackout_row"]), *rest)
    return int(arrays["rows"]), moving, blackouts
