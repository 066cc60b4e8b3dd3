"""Explicit Runge–Kutta roll-outs, shared by training and evaluation."""

import torch
from torch import Tensor

from cgkn.models.networks import Map


def _euler(drift: Map, z: Tensor, h: float) -> Tensor:
    return z.add(drift(z), alpha=h)


def _midpoint(drift: Map, z: Tensor, h: float) -> Tensor:
    return z.add(drift(_euler(drift, z, h / 2)), alpha=h)


def _rk4(drift: Map, z: Tensor, h: float) -> Tensor:
    k1 = drift(z)
    k2 = drift(z.add(k1, alpha=h / 2))
    k3 = drift(z.add(k2, alpha=h / 2))
    k4 = drift(z.add(k3, alpha=h))
    return z.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)


INTEGRATORS = {"euler": _euler, "midpoint": _midpoint, "rk4": _rk4}


def roll_out(
    drift: Map, z: Tensor, interval: float, count: int, method: str, substeps: int = 1
) -> Tensor:
    """From z (batch, d), the path (batch, 1 + count, d) at `count` further intervals."""
    step, path = INTEGRATORS[method], [z]
    for _ in range(count):
        for _ in range(substeps):
            z = step(drift, z, interval / substeps)
        path.append(z)
    return torch.stack(path, 1)
