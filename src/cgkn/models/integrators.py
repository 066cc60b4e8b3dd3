"""Explicit Runge–Kutta roll-outs, shared by training and forecasting."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import DynamicalModel
from cgkn.models.parts.compiled import CompiledMap, Plan
from cgkn.models.parts.networks import Map


class Method(NamedTuple):
    """A step of length h is z + h Σᵢ shareᵢ kᵢ, with kᵢ = drift(z + h offsetᵢ kᵢ₋₁)."""

    offsets: tuple[float, ...]
    shares: tuple[float, ...]


METHODS = {
    "euler": Method((0,), (1,)),
    "midpoint": Method((0, 1 / 2), (0, 1)),
    "rk4": Method((0, 1 / 2, 1 / 2, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6)),
}


def take_step(drift: Map, z: Tensor, h: float, method: str) -> Tensor:
    before = rate = z
    for offset, share in zip(*METHODS[method], strict=True):
        rate = drift(before.add(rate, alpha=h * offset) if offset else before)
        z = z.add(rate, alpha=h * share) if share else z
    return z


def roll_out(
    drift: Map,
    z: Tensor,
    interval: float,
    count: int,
    method: str,
    substeps: int = 1,
    forcing: Tensor | None = None,
) -> Tensor:
    """Give the path (batch, 1 + count, d) from z (batch, d), at `count` further intervals.

    After each interval, any `forcing` (batch, count, d) is added. It gets no gradient.
    """
    h = interval / substeps
    if isinstance(drift, CompiledMap):
        offsets, shares = ([h * number for number in numbers] for numbers in METHODS[method])
        pushes = None if forcing is None else forcing.numpy()
        return drift.roll_out(z, Plan(offsets, shares, count, substeps, pushes))
    path = [z]
    for done in range(count):
        for _ in range(substeps):
            z = take_step(drift, z, h, method)
        z = z if forcing is None else z + forcing[:, done]
        path.append(z)
    return torch.stack(path, 1)


@cache
def _spline_weights(knots: int, samples: int) -> Tensor:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(np.linspace(0, 1, knots), np.eye(knots))
    return torch.tensor(spline(np.linspace(0, 1, samples)))


def interpolated(path: Tensor, samples: int) -> Tensor:
    """A cubic spline gives a path (batch, knots, d) at that many equally spaced `samples`."""
    knots = path.shape[1]
    return path if knots == samples else _spline_weights(knots, samples).to(path) @ path


def input_forcing(model: DynamicalModel, u: Tensor, size: int) -> Tensor | None:
    """The forcing that makes states of that `size` follow the inputs in u (batch, samples, ·)."""
    m, given = model.observed, model.given
    if m == given:
        return None
    return torch.nn.functional.pad(u[..., m:given].diff(dim=1), (m, size - given))
