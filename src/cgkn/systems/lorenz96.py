"""Lorenz 96 with noise: dxᵢ = ((xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + F) dt + σ dWᵢ, on a ring."""

import numpy as np

from cgkn.kernels.jit import jit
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


def lorenz96(size: int = 40) -> SDE:
    names = tuple(f"x_{i + 1}" for i in range(size))
    return SDE(names, _drift, {"F": 8.0}, sigma=(0.5,) * size, start=(0.0,) * size)
