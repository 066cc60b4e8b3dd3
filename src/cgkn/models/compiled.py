"""Networks on the CPU: a whole call, or a whole roll-out, as one autograd node.

On networks this small, PyTorch's bookkeeping for each operation costs as much as the arithmetic.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.kernels import network


class Term(NamedTuple):
    """One network, as the kernel wants it."""

    weights: np.ndarray
    wiring: network.Wiring
    work: network.Workspace


def as_input(x: Tensor, weight: Tensor, reads: int) -> np.ndarray:
    """The kernel checks no bounds, so a wrong shape or precision must stop here."""
    if x.dtype != weight.dtype or x.shape[-1] < reads:
        raise ValueError(f"The network cannot take {x.dtype} of shape {tuple(x.shape)}.")
    return x.detach().contiguous().numpy()


class Plan(NamedTuple):
    """`intervals` of `substeps` steps, each z + Σᵢ shareᵢ kᵢ with kᵢ = drift(z + reachᵢ kᵢ₋₁).

    After each interval, any `forcing` (batch, intervals, ·) is added.
    """

    reaches: Sequence[float]
    shares: Sequence[float]
    intervals: int
    substeps: int
    forcing: np.ndarray | None


class CompiledMap:
    """The sum of some networks at fixed weights, mapping (..., at least `reads`) to (..., `size`).

    `parameters` are the tensors that the terms' weights were copied from, in the same order.
    `affine` is the slope and offset of a further, fixed term.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        parameters: Sequence[Tensor],
        reads: int,
        size: int,
        affine: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        self.terms, self.parameters, self.affine = terms, parameters, affine
        self.reads, self.size = reads, size

    def __call__(self, x: Tensor) -> Tensor:
        if x.ndim != 2:
            return self(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], self.size)
        return _Call.apply(self, x, *self.parameters)

    def roll_out(self, z: Tensor, plan: Plan) -> Tensor:
        """The start, and the state after each of the plan's intervals; see `integrators`."""
        return _RollOut.apply(self, plan, z, *self.parameters)

    def as_input(self, x: Tensor) -> np.ndarray:
        return as_input(x, self.parameters[0], self.reads)

    def evaluate(self, x: np.ndarray) -> np.ndarray:
        out = np.zeros((len(x), self.size), x.dtype)
        if self.affine:
            out += x @ self.affine[0] + self.affine[1]
        for weights, wiring, work in self.terms:
            network.forward(x, weights, wiring, out, work)
        return out

    def pull_back(self, x: np.ndarray, dout: np.ndarray, dweights: list[np.ndarray]) -> np.ndarray:
        """The gradient of x. That of each term's weights is added to `dweights`."""
        dx = dout @ self.affine[0].T if self.affine else np.zeros(x.shape, x.dtype)
        for (weights, wiring, work), total in zip(self.terms, dweights, strict=True):
            network.adjoint(x, weights, wiring, dout, dx, total, work)
        return dx

    def zero_gradients(self) -> list[np.ndarray]:
        return [np.zeros(len(term.weights), term.weights.dtype) for term in self.terms]

    def by_parameter(self, dweights: list[np.ndarray]) -> list[Tensor]:
        flat, gradients = np.concatenate(dweights), []
        for parameter in self.parameters:
            size = parameter.numel()
            gradients.append(torch.from_numpy(flat[:size].reshape(parameter.shape)))
            flat = flat[size:]
        return gradients


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bound: CompiledMap, x: Tensor, *_: Tensor) -> Tensor:
        ctx.bound, ctx.x = bound, bound.as_input(x)
        return torch.from_numpy(bound.evaluate(ctx.x))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        dweights = ctx.bound.zero_gradients()
        dx = ctx.bound.pull_back(ctx.x, gradient.contiguous().numpy(), dweights)
        return None, torch.from_numpy(dx), *ctx.bound.by_parameter(dweights)


class _RollOut(torch.autograd.Function):
    @staticmethod
    @np.errstate(all="ignore")  # A path that blows up is a result.
    def forward(ctx: Any, drift: CompiledMap, plan: Plan, start: Tensor, *_: Tensor) -> Tensor:
        reaches, shares, count, every, forcing = plan
        z = drift.as_input(start)
        path = [z]
        points = []
        taped = any(ctx.needs_input_grad)
        for step in range(1, count * every + 1):
            before = slope = z
            for reach, share in zip(reaches, shares, strict=True):
                point = before + reach * slope if reach else before
                slope = drift.evaluate(point)
                z = z + share * slope if share else z
                if taped:
                    points.append(point)
            if step % every == 0:
                z = z if forcing is None else z + forcing[:, len(path) - 1]
                path.append(z)
        ctx.tape = drift, plan, points
        return torch.from_numpy(np.stack(path, 1))

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, gradient: Tensor) -> Any:
        drift, (reaches, shares, count, every, _), points = ctx.tape
        dpath = gradient.numpy()
        dweights = drift.zero_gradients()
        earlier = reversed(points)
        dz = np.zeros(dpath[:, 0].shape, dpath.dtype)
        for step in range(count * every, 0, -1):
            if step % every == 0:
                dz = dz + dpath[:, step // every]
            dafter, passed_on = dz, 0.0
            for reach, share in zip(reversed(reaches), reversed(shares), strict=True):
                dpoint = drift.pull_back(next(earlier), share * dafter + passed_on, dweights)
                dz, passed_on = dz + dpoint, reach * dpoint
        dstart = torch.from_numpy(dz + dpath[:, 0])
        return None, None, dstart, *drift.by_parameter(dweights)
