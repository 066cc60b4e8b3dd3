"""A local model steps every cell of a grid by one small rule, as the paper does on a ring.

With u the scaled fields, and a row as the unit of time:

    u′ = network(u, inputs) + noise.

The noise is a random sum of the network's own errors on held-out steps. The model's filter is an
ensemble, `cgkn.filters.ensemble`.
"""

import torch
from torch import Tensor

from cgkn.models.base import Spec, StochasticModel
from cgkn.models.parts.convolutions import LocalNetwork
from cgkn.models.parts.grid import GridPoints
from cgkn.models.parts.networks import Map

# The network takes about this many cells at once, so that its layers stay in the cache.
CELLS_AT_ONCE = 32768
# Once glibc has freed a block of this size, it keeps the layers' memory between calls. Fetching
# that anew from the system takes a third of a step.
LARGE_BLOCK_BYTES = 30 * 2**20


class LocalModel(StochasticModel):
    """A local model's state is z = [inputs, cells], and it has no latent variables.

    limits      (2, fields): no state goes beyond these
    samples     (members, cells): states from all along training, with which a filter starts
    residuals   (members, cells): errors of held-out steps
    """

    limits: Tensor
    samples: Tensor
    residuals: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, latent=0)
        assert isinstance(spec.basis, GridPoints)
        torch.empty(LARGE_BLOCK_BYTES, dtype=torch.uint8)
        self.grid = spec.basis.grid
        sea = self.as_fields(torch.tensor(spec.basis.sea)[None])
        cells = spec.constants.network.displacement_cells
        self.network = LocalNetwork(self.grid, sea, self.given, self.recipe.architecture, cells)
        self.register_buffer("limits", torch.zeros(2, sea.shape[-1]))
        for name in ("samples", "residuals"):
            self.register_buffer(name, torch.zeros(self.recipe.filter.members, self.hidden))

    def as_fields(self, cells: Tensor) -> Tensor:
        """Turn (batch, cells) into (batch, height, width, fields)."""
        return cells.unflatten(1, (-1, *self.grid.shape)).permute(0, 2, 3, 1)

    def limited(self, fields: Tensor) -> Tensor:
        return fields.clamp(*self.limits) * self.network.sea

    def step(self, cells: Tensor, inputs: Tensor) -> Tensor:
        """Give the `cells` (batch, ·) a row later, under `inputs` (batch, ·), without noise."""
        count, parts = max(1, CELLS_AT_ONCE // self.grid.sites), []
        for own, forcing in zip(cells.split(count), inputs.split(count), strict=True):
            fields = self.limited(self.as_fields(own))
            parts.append(self.limited(self.network(fields, forcing)))
        return torch.cat(parts).permute(0, 3, 1, 2).flatten(1)

    def drift(self) -> Map:
        def change(z: Tensor) -> Tensor:
            inputs, cells = z.tensor_split([self.given], -1)
            return torch.cat([0 * inputs, self.step(cells, inputs) - cells], -1)

        return change
