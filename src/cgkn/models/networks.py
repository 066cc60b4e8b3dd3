"""The one network that every model is built from, with a compiled and a plain path."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.kernels import bridge, network
from cgkn.kernels.matrices import padded
from cgkn.models.compiled import CompiledMap, Term, as_input

Map = Callable[[Tensor], Tensor]
_workspace = lru_cache(maxsize=64)(network.Workspace.sized_for)


class LinearPath(nn.Module):
    """x @ slope + offset, in the precision of x. It is fitted by regression, not by gradients."""

    slope: Tensor
    offset: Tensor

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        self.register_buffer("slope", torch.zeros(fan_in, fan_out, dtype=torch.float64))
        self.register_buffer("offset", torch.zeros(fan_out, dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.slope.to(x) + self.offset.to(x)


class _Layer(nn.Module):
    """`nn.Linear` with its usual initialisation. With no inputs it is a learned constant."""

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        bound = fan_in**-0.5 if fan_in else 0.0
        self.weight = nn.Parameter(torch.empty(fan_out, fan_in).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(fan_out).uniform_(-bound, bound))


class Network(nn.Module):
    """A network that every site shares, mapping x (..., ·) to out (..., size).

    At a site it reads x[inputs], gives f and g, and adds f + g @ x[factors] to out[outputs].
    Without `factors` it is an ordinary network. The three tables have a row for each site.
    Its units are ReLUs or, if it is `smooth`, SiLUs.
    """

    inputs: Tensor
    factors: Tensor
    outputs: Tensor
    bounds: Tensor

    def __init__(
        self,
        widths: Sequence[int],
        inputs: Tensor,
        outputs: Tensor,
        size: int,
        factors: Tensor | None = None,
        smooth: bool = False,
    ) -> None:
        super().__init__()
        factors = inputs[:, :0] if factors is None else factors
        self.size, self.smooth, self.bounded = size, smooth, False
        self.sizes = (inputs.shape[1], *widths, outputs.shape[1] * (1 + factors.shape[1]))
        self.layers: Any = nn.ModuleList(map(_Layer, self.sizes[:-1], self.sizes[1:]))
        unbounded = torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, self.sizes[0])
        tables = {"inputs": inputs, "factors": factors, "outputs": outputs, "bounds": unbounded}
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)
        self._tables = [table.contiguous().numpy().copy() for table in (inputs, factors, outputs)]
        self.reads = 1 + max(table.max(initial=-1) for table in self._tables[:2])

    def allow_bounds(self) -> None:
        """From now on the inputs are clamped to `bounds` (2, inputs), which are stored too."""
        self.register_buffer("bounds", self.bounds)
        self.bounded = True

    @torch.no_grad()
    def silence(self) -> None:
        """Make the output zero, with hidden layers that still pass gradients."""
        for weight in self.layers[-1].parameters():
            weight.zero_()

    def evaluate(self, x: Tensor) -> Tensor:
        """The bare network: (..., inputs of one site) to (..., f and g of one site)."""
        x = x.clamp(*self.bounds) if self.bounded else x
        activate = nn.functional.silu if self.smooth else torch.relu_
        for depth, layer in enumerate(self.layers):
            x = nn.functional.linear(activate(x) if depth else x, layer.weight, layer.bias)
        return x

    def coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f (..., sites, r) and g (..., sites, r, w). They depend on x[inputs] alone.

        Outside training the kernel gives them. Unlike BLAS, it rounds a row alike in any batch.
        """
        (sites, r), w = self.outputs.shape, self.factors.shape[1]
        if x.is_cpu and not torch.is_grad_enabled():
            state = self._as_input(x, self._tables[0])
            weights, wiring, work = self.term()
            rows = padded((len(state) * sites, self.sizes[-1]), state.dtype, zeroed=False)
            network.bare(
                state, weights, wiring._replace(factors=np.empty((sites, 0), np.int64)), rows, work
            )
            both = torch.from_numpy(rows[: len(state) * sites, : self.sizes[-1]])
            both = both.unflatten(0, (*x.shape[:-1], sites))
        else:
            both = self.evaluate(x[..., self.inputs])
        f, g = both.split([r, r * w], -1)
        return f, g.reshape(*f.shape, w)

    def plain(self, x: Tensor) -> Tensor:
        """The map in ordinary PyTorch, for any device."""
        f, g = self.coefficients(x)
        terms = f + (g * x[..., self.factors][..., None, :]).sum(-1)
        out = x.new_zeros(*x.shape[:-1], self.size)
        return out.index_add(-1, self.outputs.flatten(), terms.flatten(-2))

    def linearised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """For a network without factors, its map at x (T, ·) and ∂f/∂x[inputs].

        The second is (T, sites, r, inputs). Neither has a gradient.
        """
        if not x.is_cpu:
            return self.plain(x).detach(), self.plain_jacobian(x)
        sites, r = self.outputs.shape
        state = self._as_input(x, self._tables[0])
        values = np.zeros((len(x), self.size), state.dtype)
        slopes = np.empty((len(x) * sites, r, self.sizes[0]), state.dtype)
        weights, wiring, work = self.term()
        network.jacobian(state, weights, wiring, values, slopes, work)
        return torch.from_numpy(values), torch.from_numpy(slopes).unflatten(0, (len(x), sites))

    def _as_input(self, x: Tensor, read: np.ndarray) -> np.ndarray:
        return as_input(x.reshape(-1, x.shape[-1]), self.layers[0].weight, 1 + read.max(initial=-1))

    @torch.enable_grad()
    def plain_jacobian(self, x: Tensor) -> Tensor:
        local = x.detach()[:, self.inputs].requires_grad_()
        totals = self.evaluate(local).sum((0, 1))
        return torch.stack([torch.autograd.grad(t, local, retain_graph=True)[0] for t in totals], 2)

    def weights(self) -> list[Tensor]:
        """Each layer's matrix and then its bias. It is quicker than `parameters`."""
        return [weight for layer in self.layers for weight in layer._parameters.values()]

    def term(self) -> Term:
        """The network as the kernel wants it."""
        flat = np.concatenate([w.detach().cpu().numpy() for w in self.weights()], axis=None)
        inputs, factors, outputs = self._tables
        sizes = np.array(self.sizes, np.int64)
        bounds = self.bounds.cpu().numpy()
        wiring = network.Wiring(sizes, inputs, factors, outputs, bounds, self.smooth)
        work = _workspace(self.sizes, outputs.shape[1], factors.shape[1], flat.dtype)
        return Term(flat, wiring, work)

    def for_bridging(self, slope: np.ndarray, offset: np.ndarray) -> bridge.Drift:
        """The drift z @ slope + offset plus this network, which must have one site."""
        return bridge.Drift(slope, offset, *self.term())

    def forward(self, x: Tensor) -> Tensor:
        return bind(self)(x)


def bind(*networks: Network, linear: LinearPath | None = None) -> Map:
    """The fastest form of the sum of these at their present weights, for calling many times."""
    first, *others = networks
    if not first.inputs.is_cpu:
        maps = [other.plain for other in others] + ([linear] if linear else [])
        return lambda x: sum((other(x) for other in maps), first.plain(x))
    terms = [part.term() for part in networks]
    parameters = [weight for part in networks for weight in part.weights()]
    affine = (linear.slope.float().numpy(), linear.offset.float().numpy()) if linear else None
    return CompiledMap(terms, parameters, max(p.reads for p in networks), first.size, affine)
