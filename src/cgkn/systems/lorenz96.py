"""Lorenz 96 with noise: dxᵢ = ((xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F) dt + σ dWᵢ, on a ring."""

import numpy as np

from cgkn._kernels.jit import jit
from cgkn.errors import CGKNError
from cgkn.systems.sde import DRIFT, SDE


@jit(DRIFT)
def _drift(x: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    forcing = parameters[0]
    for i in range(len(x)):
        ahead = x[(i + 1) % len(x)]
        behind = x[i - 1]
        far_behind = x[i - 2]
        for member in range(x.shape[1]):
            advection = (ahead[member] - far_behind[member]) * behind[member]
            out[i, member] = advection - x[i, member] + forcing


def lorenz96(size: int = 40, forcing: float = 8.0, sigma: float = 0.5) -> SDE:
    if size != int(size) or size < 4:
        raise CGKNError(f"The size of Lorenz 96 must be a whole number of at least 4, not {size}.")
    size = int(size)
    names = tuple(f"x_{i + 1}" for i in range(size))
    return SDE(names, _drift, {"F": forcing}, sigma=(sigma,) * size, start=(0.0,) * size)
