"""The one network that every model is built from, with a compiled and a plain path."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.errors import CGKNError
from cgkn.kernels import network
from cgkn.models.compiled import CompiledMap, Term

Map = Callable[[Tensor], Tensor]


class _Layer(nn.Module):
    """`nn.Linear` with its usual initialisation. With no inputs it is a learned constant."""

    def __init__(self, fan_in: int, fan_out: int) -> None:
        super().__init__()
        bound = fan_in**-0.5 if fan_in else 0.0
        self.weight = nn.Parameter(torch.empty(fan_out, fan_in).uniform_(-bound, bound))
        self.bias = nn.Parameter(torch.empty(fan_out).uniform_(-bound, bound))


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
        self.reads = 1 + max(array.max(initial=-1) for array in arrays[:2])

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

    def weights(self) -> list[Tensor]:
        """Each layer's matrix and then its bias. It is quicker than `parameters`."""
        layers: Any = self.layers
        return [weight for layer in layers for weight in layer._parameters.values()]

    def term(self) -> Term:
        flat = np.concatenate([weight.detach().numpy() for weight in self.weights()], axis=None)
        shape = self.sizes, self._wiring.outputs.shape[1], self._wiring.factors.shape[1]
        return Term(flat, self._wiring, _workspace(*shape, flat.dtype))

    def forward(self, x: Tensor) -> Tensor:
        return bind(self)(x)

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


def bind(*networks: Network) -> Map:
    """The fastest form of the networks' sum at their present weights, for calling many times."""
    first, *others = networks
    if not first.inputs.is_cpu:
        return lambda x: sum((other.plain(x) for other in others), first.plain(x))
    terms = [part.term() for part in networks]
    parameters = [weight for part in networks for weight in part.weights()]
    return CompiledMap(terms, parameters, max(part.reads for part in networks), first.size)
