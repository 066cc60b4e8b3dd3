"""The one network that every model is built from, with a compiled and a plain path."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from threading import get_ident
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from cgkn._kernels import bridge, network, network_adjoint
from cgkn.models.parts.compiled import BareCall, CompiledMap, Term, as_input

Map = Callable[[Tensor], Tensor]
Shapes = Sequence[tuple[int, ...]]


@lru_cache(maxsize=256)
def _workspace(thread: int, *sizes: Any) -> network.Workspace:
    """Each thread has scratch space of its own."""
    return network.Workspace.sized_for(*sizes)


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

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.slope.cpu().numpy(), self.offset.cpu().numpy()


class Layer(NamedTuple):
    """A matrix (out, in) and a bias (out,). With no inputs, a layer is a learned constant."""

    weight: Tensor
    bias: Tensor


def _first_weights(fan_in: int, fan_out: int) -> Tensor:
    """A layer's numbers, drawn as `nn.Linear` draws them."""
    bound = fan_in**-0.5 if fan_in else 0.0
    return torch.empty(fan_out * (fan_in + 1)).uniform_(-bound, bound)


def unpack(vector: Tensor, shapes: Shapes) -> list[Tensor]:
    """Views of a vector's consecutive parts, in these shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    ends = accumulate(sizes)
    parts = zip(ends, sizes, shapes, strict=True)
    return [vector[end - size : end].view(shape) for end, size, shape in parts]


class Network(nn.Module):
    """A network that every site shares, mapping x (..., ·) to out (..., size).

    At a site it reads x[inputs], gives f and g, and adds f + g @ x[factors] to out[outputs].
    Without `factors` it is an ordinary network. The three tables have a row for each site.
    Its units are ReLUs or, if it is `smooth`, SiLUs.

    All its `weights` are one vector, since PyTorch's bookkeeping for a tensor costs more than
    a small layer's arithmetic. `layers` are views of that vector, with these `shapes`.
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
        fans = list(pairwise(self.sizes))
        self.shapes = [shape for fan_in, out in fans for shape in ((out, fan_in), (out,))]
        self.weights = nn.Parameter(torch.cat([_first_weights(*pair) for pair in fans]))
        unbounded = torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, self.sizes[0])
        tables = {"inputs": inputs, "factors": factors, "outputs": outputs, "bounds": unbounded}
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)
        self._tables = [table.contiguous().numpy().copy() for table in (inputs, factors, outputs)]
        self.reads = 1 + max(table.max(initial=-1) for table in self._tables[:2])

    @property
    def layers(self) -> list[Layer]:
        parts = unpack(self.weights, self.shapes)
        return list(map(Layer, parts[::2], parts[1::2]))

    def allow_bounds(self) -> None:
        """From now on the inputs are clamped to `bounds` (2, inputs), which are stored too."""
        self.register_buffer("bounds", self.bounds)
        self.bounded = True

    @torch.no_grad()
    def silence(self) -> None:
        """Make the output zero, with hidden layers that still pass gradients."""
        for weight in self.layers[-1]:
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

        On the CPU the kernel gives them. Unlike BLAS, it rounds a row alike in any batch.
        """
        if not x.is_cpu:
            return self.plain_coefficients(x)
        (sites, r), w = self.outputs.shape, self.factors.shape[1]
        f, g = BareCall.apply(self.term(), x.reshape(-1, x.shape[-1]), self.weights)
        return f.view(*x.shape[:-1], sites, r), g.view(*x.shape[:-1], sites, r, w)

    def plain_coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        r, w = self.outputs.shape[1], self.factors.shape[1]
        f, g = self.evaluate(x[..., self.inputs]).split([r, r * w], -1)
        return f, g.reshape(*f.shape, w)

    def plain(self, x: Tensor) -> Tensor:
        """The map in ordinary PyTorch, for any device."""
        f, g = self.plain_coefficients(x)
        terms = f + (g * x[..., self.factors][..., None, :]).sum(-1)
        out = x.new_zeros(*x.shape[:-1], self.size)
        return out.index_add(-1, self.outputs.flatten(), terms.flatten(-2))

    def linearised(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Give the map of a network without factors at x (T, ·), and ∂f/∂x[inputs].

        The second is (T, sites, r, inputs). Neither has a gradient.
        """
        if not x.is_cpu:
            return self.plain(x).detach(), self.plain_jacobian(x)
        sites, r = self.outputs.shape
        state = as_input(x, self.weights, self.reads)
        values = np.zeros((len(x), self.size), state.dtype)
        jacobians = np.empty((len(x) * sites, r, self.sizes[0]), state.dtype)
        weights, wiring, work = self.term()
        network_adjoint.jacobian(state, weights, wiring, values, jacobians, work)
        return torch.from_numpy(values), torch.from_numpy(jacobians).unflatten(0, (len(x), sites))

    @torch.enable_grad()
    def plain_jacobian(self, x: Tensor) -> Tensor:
        local = x.detach()[:, self.inputs].requires_grad_()
        totals = self.evaluate(local).sum((0, 1))
        return torch.stack([torch.autograd.grad(t, local, retain_graph=True)[0] for t in totals], 2)

    def term(self) -> Term:
        """The network as the kernel wants it."""
        flat = self.weights.numpy(force=True).copy()
        inputs, factors, outputs = self._tables
        sizes = np.array(self.sizes, np.int64)
        bounds = self.bounds.cpu().numpy()
        wiring = network.Wiring(sizes, inputs, factors, outputs, bounds, self.smooth)
        work = _workspace(get_ident(), self.sizes, outputs.shape[1], factors.shape[1], flat.dtype)
        return Term(flat, wiring, work)

    def for_bridging(self, slope: np.ndarray, offset: np.ndarray) -> bridge.Drift:
        """The drift z @ slope + offset plus this network, which must have one site."""
        return bridge.Drift(slope, offset, *self.term())

    def forward(self, x: Tensor) -> Tensor:
        return bind(self)(x)


def linear_drift(slope: np.ndarray, offset: np.ndarray) -> bridge.Drift:
    """The drift z @ slope + offset, with a network that has neither inputs nor outputs."""
    nothing = torch.zeros(1, 0, dtype=torch.int64)
    network = Network((), nothing, nothing, len(offset))
    return network.for_bridging(np.ascontiguousarray(slope), np.ascontiguousarray(offset))


def bind(*networks: Network, linear: LinearPath | None = None) -> Map:
    """The fastest form of the sum of these at their present weights, for calling many times."""
    first, *others = networks
    if not first.inputs.is_cpu:
        maps = [other.plain for other in others] + ([linear] if linear else [])
        return lambda x: sum((other(x) for other in maps), first.plain(x))
    terms = [part.term() for part in networks]
    parameters = [part.weights for part in networks]
    affine = (linear.slope.float().numpy(), linear.offset.float().numpy()) if linear else None
    return CompiledMap(terms, parameters, max(p.reads for p in networks), first.size, affine)
