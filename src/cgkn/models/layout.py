"""Who sees whom: the index tables of a dense model and of the local form on a ring."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgkn.errors import CGKNError
from cgkn.filters.steps import band_columns

STENCIL = 5


@dataclass(frozen=True)
class Layout:
    """A state holds the observed variables and then the hidden or latent ones.

    A dense model is one site that sees everything. On a ring, observed variable i and hidden
    variable i alternate and make site i, and all sites share their weights.
    """

    observed: int
    hidden: int
    ring: bool = False

    def __post_init__(self) -> None:
        if self.ring and (self.observed != self.hidden or self.observed < STENCIL):
            raise CGKNError(
                f"A ring needs as many observed as hidden variables, and at least {STENCIL} of "
                f"each, not {self.observed} and {self.hidden}. Use the dense layout."
            )

    @property
    def sites(self) -> int:
        return self.observed if self.ring else 1

    def neighbours(self, count: int, reach: int) -> Tensor:
        """Of `count` variables, those of the `reach` sites round each site: (sites, ·)."""
        per_site = count // self.sites
        return band_columns(self.sites, per_site, per_site * (reach if self.ring else 1), None)

    def hidden_block(self) -> Tensor:
        """The hidden variables that each site encodes: on a ring, its two neighbours."""
        return (
            self.neighbours(self.hidden, 3)[:, :2] if self.ring else self.neighbours(self.hidden, 1)
        )

    def stencils(self) -> Tensor:
        """For each variable of the physical state, those that its drift depends on."""
        size = self.observed + self.hidden
        if not self.ring:
            return torch.arange(size).expand(size, size)
        in_ring_order = torch.arange(size).reshape(2, -1).T.flatten()
        return in_ring_order[band_columns(size, 1, STENCIL, None)][in_ring_order.argsort()]

    def pool(self, values: Tensor) -> Tensor:
        """Regroup (..., variables) as (cases, kinds), so that a ring's sites count as cases."""
        kinds = values.shape[-1] // self.sites
        return values.reshape(-1, kinds, self.sites).mT.reshape(-1, kinds)

    def spread(self, pooled: Tensor) -> Tensor:
        """Expand a statistic of pooled values, (..., kinds), to (..., variables)."""
        return pooled[..., None].expand(*pooled.shape, self.sites).flatten(-2)
