"""Networks on the CPU: a whole call, or a whole roll-out, as one autograd node.

On networks this small, PyTorch's bookkeeping for each operation costs as much as the arithmetic.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels import network, network_adjoint
from cgkn._kernels.matrices import padded
from cgkn._kernels.network_adjoint import Sums

# A larger tape would leave the processor's cache, and then computing it again is as quick.
LARGEST_TAPE_BYTES = 2**24
Tapes = Sequence[np.ndarray]


class Term(NamedTuple):
    """One network, as the kernel wants it."""

    weights: np.ndarray
    wiring: network.Wiring
    work: network.Workspace

    def tapes(self, rows: int, calls: int, wanted: bool) -> np.ndarray:
        """A tape for each of some calls on that many rows. They are empty if they would not pay."""
        block = self.work.scratch[0]
        blocks = math.ceil(rows * len(self.wiring.inputs) / network.BLOCK)
        kept = wanted and calls * blocks * block.nbytes <= LARGEST_TAPE_BYTES
        return padded((calls, blocks if kept else 0, *block.shape), block.dtype, zeroed=False)

    def gradient(self, sums: Sums) -> Tensor:
        """The gradient of the weights, from the sums that the adjoints have added to."""
        dweights = np.empty_like(self.weights)
        network_adjoint.collect_gradients(self.wiring.sizes, sums, dweights)
        return torch.from_numpy(dweights)


def as_input(x: Tensor, weight: Tensor, reads: int) -> np.ndarray:
    """The kernel checks no bounds, so a wrong shape or precision must stop here."""
    if x.dtype != weight.dtype or x.shape[-1] < reads:
        raise ValueError(f"The network cannot take {x.dtype} of shape {tuple(x.shape)}.")
    return x.detach().contiguous().numpy()


class Plan(NamedTuple):
    """`intervals` of `substeps` steps, each z + Σᵢ shareᵢ kᵢ with kᵢ = drift(z + offsetᵢ kᵢ₋₁).

    After each interval, any `forcing` (batch, intervals, ·) is added.
    """

    offsets: Sequence[float]
    shares: Sequence[float]
    intervals: int
    substeps: int
    forcing: np.ndarray | None


class CompiledMap:
    """The sum of some networks at fixed weights, mapping (..., at least `reads`) to (..., `size`).

    `parameters` are the tensors that the terms' weights were copied from, one for each.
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
        return _Call.apply(self, torch.is_grad_enabled(), x, *self.parameters)

    def roll_out(self, z: Tensor, plan: Plan) -> Tensor:
        """The start, and the state after each of the plan's intervals; see `integrators`."""
        return _RollOut.apply(self, plan, torch.is_grad_enabled(), z, *self.parameters)

    def as_input(self, x: Tensor) -> np.ndarray:
        return as_input(x, self.parameters[0], self.reads)

    def tapes(self, rows: int, calls: int, wanted: bool) -> list[Tapes]:
        """Each call has a tape for each term."""
        return list(zip(*(term.tapes(rows, calls, wanted) for term in self.terms), strict=True))

    def evaluate(self, x: np.ndarray, tapes: Tapes) -> np.ndarray:
        out = np.zeros((len(x), self.size), x.dtype)
        if self.affine:
            out += x @ self.affine[0] + self.affine[1]
        for (weights, wiring, work), tape in zip(self.terms, tapes, strict=True):
            network.forward(x, weights, wiring, out, tape, work)
        return out

    def pull_back(
        self, x: np.ndarray, tapes: Tapes, dout: np.ndarray, sums: list[Sums]
    ) -> np.ndarray:
        """The gradient of x. That of each term's weights is added to its `sums`."""
        dx = dout @ self.affine[0].T if self.affine else np.zeros(x.shape, x.dtype)
        for (weights, wiring, work), tape, own in zip(self.terms, tapes, sums, strict=True):
            network_adjoint.adjoint(x, weights, wiring, dout, dx, own, tape, work)
        return dx

    def zero_sums(self) -> list[Sums]:
        return [Sums.zeros(term.work) for term in self.terms]

    def gradients(self, sums: list[Sums]) -> list[Tensor]:
        return [term.gradient(own) for term, own in zip(self.terms, sums, strict=True)]


class BareCall(torch.autograd.Function):
    """One network's f (cases, r) and g (cases, r w) at x (batch, ·), for every site of each row."""

    @staticmethod
    def forward(ctx: Any, term: Term, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        wiring = term.wiring
        state = as_input(x, weights, 1 + wiring.inputs.max(initial=-1))
        (sites, r), size = wiring.outputs.shape, wiring.sizes[-1]
        cases = len(state) * sites
        rows = padded((cases, size), state.dtype, zeroed=False)
        network.bare(state, term.weights, wiring, rows, term.work)
        ctx.tape = term, state
        return torch.from_numpy(rows[:cases, :r]), torch.from_numpy(rows[:cases, r:size])

    @staticmethod
    def backward(ctx: Any, df: Tensor, dg: Tensor) -> Any:
        term, state = ctx.tape
        (cases, r), size = df.shape, term.wiring.sizes[-1]
        drows = padded((cases, size), state.dtype, zeroed=False)
        drows[:cases, :r] = df.numpy()
        drows[:cases, r:size] = dg.numpy()
        dx, sums = np.zeros_like(state), Sums.zeros(term.work)
        network_adjoint.bare_adjoint(state, term.weights, term.wiring, drows, dx, sums, term.work)
        return None, torch.from_numpy(dx), term.gradient(sums)


class _Call(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bound: CompiledMap, taped: bool, x: Tensor, *_: Tensor) -> Tensor:
        ctx.bound, ctx.x = bound, bound.as_input(x)
        (ctx.tapes,) = bound.tapes(len(x), 1, taped)
        return torch.from_numpy(bound.evaluate(ctx.x, ctx.tapes))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        sums = ctx.bound.zero_sums()
        dx = ctx.bound.pull_back(ctx.x, ctx.tapes, gradient.contiguous().numpy(), sums)
        return None, None, torch.from_numpy(dx), *ctx.bound.gradients(sums)


class _RollOut(torch.autograd.Function):
    @staticmethod
    @np.errstate(all="ignore")  # A path that blows up is a result.
    def forward(
        ctx: Any, drift: CompiledMap, plan: Plan, taped: bool, start: Tensor, *_: Tensor
    ) -> Tensor:
        offsets, shares, count, every, forcing = plan
        z = drift.as_input(start)
        path = [z]
        calls = []
        blank = iter(drift.tapes(len(z), count * every * len(shares), taped))
        for step in range(1, count * every + 1):
            before = rate = z
            for offset, share in zip(offsets, shares, strict=True):
                point = before + offset * rate if offset else before
                tapes = next(blank)
                rate = drift.evaluate(point, tapes)
                z = z + share * rate if share else z
                if taped:
                    calls.append((point, tapes))
            if step % every == 0:
                z = z if forcing is None else z + forcing[:, len(path) - 1]
                path.append(z)
        ctx.tape = drift, plan, calls
        return torch.from_numpy(np.stack(path, 1))

    @staticmethod
    @np.errstate(all="ignore")
    def backward(ctx: Any, gradient: Tensor) -> Any:
        drift, (offsets, shares, count, every, _), calls = ctx.tape
        dpath = gradient.numpy()
        sums = drift.zero_sums()
        earlier = reversed(calls)
        dz = np.zeros(dpath[:, 0].shape, dpath.dtype)
        for step in range(count * every, 0, -1):
            if step % every == 0:
                dz = dz + dpath[:, step // every]
            dafter, passed_on = dz, 0.0
            for offset, share in zip(reversed(offsets), reversed(shares), strict=True):
                point, tapes = next(earlier)
                dpoint = drift.pull_back(point, tapes, share * dafter + passed_on, sums)
                dz, passed_on = dz + dpoint, offset * dpoint
        dstart = torch.from_numpy(dz + dpath[:, 0])
        return None, None, None, dstart, *drift.gradients(sums)
