"""The one network that every model is built from, with a compiled and a plain path."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.errors import CGKNError
from cgkn.kernels import network

Map = Callable[[Tensor], Tensor]


class _Layer(nn.Module):
    """`nn.Linear` with its usual initialisation. With no inputs it is a learned constant."""

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        bound = fan_in**-0.5 if fan_in else 0.0
        self.weight = nn.Parameter(torch.empty(fan_out, fan_in).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(fan_out).uniform_(-bound, bound))


class _CompiledNetwork(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, wiring: Any, work: Any, size: int) -> Tensor:
        arrays = x.detach().contiguous().numpy(), weights.detach().numpy()
        out = np.zeros((len(x), size), arrays[0].dtype)
        network.forward(*arrays, wiring, out, work)
        ctx.tape = arrays, wiring, work
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        arrays, wiring, work = ctx.tape
        dx, dweights = (np.zeros(array.shape, array.dtype) for array in arrays)
        network.adjoint(*arrays, wiring, gradient.contiguous().numpy(), dx, dweights, work)
        return torch.from_numpy(dx), torch.from_numpy(dweights), None, None, None


_workspace = lru_cache(maxsize=64)(network.Workspace.sized_for)


class Network(nn.Module):
    """A ReLU network that every site shares, mapping x (..., ·) to out (..., size).

    At a site it reads x[inputs], gives f and g, and adds f + g @ x[factors] to out[outputs].
    Without `factors` it is an ordinary network. The three tables have a row for each site.
    """

    inputs: Tensor
    factors: Tensor
    outputs: Tensor

    def __init__(
        self,
        widths: Sequence[int],
        inputs: Tensor,
        outputs: Tensor,
        size: int,
        factors: Tensor | None = None,
    ) -> None:
        super().__init__()
        factors = inputs[:, :0] if factors is None else factors
        self.size = size
        self.sizes = (inputs.shape[1], *widths, outputs.shape[1] * (1 + factors.shape[1]))
        self.layers = nn.ModuleList(map(_Layer, self.sizes[:-1], self.sizes[1:]))
        tables = {"inputs": inputs, "factors": factors, "outputs": outputs}
        for name, table in tables.items():
            self.register_buffer(name, table.contiguous(), persistent=False)
        arrays = [table.contiguous().numpy().copy() for table in tables.values()]
        self._wiring = network.Wiring(np.array(self.sizes, np.int64), *arrays)
        self._reads = 1 + max(array.max(initial=-1) for array in arrays[:2])

    def evaluate(self, x: Tensor) -> Tensor:
        """The bare network: (..., inputs of one site) to (..., f and g of one site)."""
        layer: Any
        for depth, layer in enumerate(self.layers):
            x = nn.functional.linear(x.relu_() if depth else x, layer.weight, layer.bias)
        return x

    def coefficients(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f (..., sites, r) and g (..., sites, r, w). They depend on x[inputs] alone."""
        r, w = self.outputs.shape[1], self.factors.shape[1]
        f, g = self.evaluate(x[..., self.inputs]).split([r, r * w], -1)
        return f, g.reshape(*f.shape, w)

    def plain(self, x: Tensor) -> Tensor:
        """The map in ordinary PyTorch, for any device."""
        f, g = self.coefficients(x)
        terms = f + (g * x[..., self.factors][..., None, :]).sum(-1)
        out = x.new_zeros(*x.shape[:-1], self.size)
        return out.index_add(-1, self.outputs.flatten(), terms.flatten(-2))

    def bind(self) -> Map:
        """The fastest form of the map at the present weights, for calling many times."""
        if self.inputs.device.type != "cpu":
            return self.plain
        weights = torch.cat([parameter.reshape(-1) for parameter in self.parameters()])
        shape = self.sizes, self.outputs.shape[1], self.factors.shape[1]
        work = _workspace(*shape, weights.detach().numpy().dtype)

        def compiled(x: Tensor) -> Tensor:
            if x.dtype != weights.dtype or x.shape[-1] < self._reads:
                raise ValueError(f"The network cannot take {x.dtype} of shape {tuple(x.shape)}.")
            if x.ndim != 2:
                return compiled(x.reshape(-1, x.shape[-1])).reshape(*x.shape[:-1], self.size)
            return _CompiledNetwork.apply(x, weights, self._wiring, work, self.size)

        return compiled

    def forward(self, x: Tensor) -> Tensor:
        return self.bind()(x)

    @torch.no_grad()
    def start_affine(self, matrix: Tensor, offset: Tensor, noise: Tensor | float = 0.0) -> None:
        """Make the bare network matrix @ x + offset, plus `noise` times its random output.

        Each layer carries the positive and negative parts of x in its first units, which a
        ReLU passes unchanged. The other units keep their random weights.
        """
        count = self.sizes[0]
        if min(self.sizes[1:-1], default=2 * count) < 2 * count:
            raise CGKNError(
                f"A linear start needs layers of at least {2 * count} units, not "
                f"{self.sizes[1:-1]}. Widen them, or set linear_start to false."
            )
        layers: Any = self.layers
        read = torch.eye(count).to(matrix)
        for layer in layers[:-1]:
            layer.weight[: 2 * count], layer.bias[: 2 * count] = 0, 0
            layer.weight[: 2 * count, : read.shape[1]] = torch.cat([read, -read])
            read = torch.eye(count, 2 * count).to(matrix)
            read = read - read.roll(count, 1)
        kept = torch.as_tensor(noise).to(matrix).expand(len(offset))
        layers[-1].weight.mul_(kept[:, None])[:, : read.shape[1]] += matrix @ read
        layers[-1].bias.mul_(kept).add_(offset)
