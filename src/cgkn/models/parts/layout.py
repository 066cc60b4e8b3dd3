"""Who sees whom: the index tables of a dense model and of the local form on a ring."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cgkn.errors import CGKNError
from cgkn.models.steps import band_columns

STENCIL = 5


def fewest_sites(radius: int) -> int:
    """On a smaller ring, the products of one step would meet round the back."""
    return 3 * radius + 5


@dataclass(frozen=True)
class Layout:
    """A state holds the observed variables and then the hidden or latent ones.

    A dense model is one site that sees everything. On a ring, site i is observed variable i and
    the hidden ones between that and the next, and all sites share their weights.
    """

    observed: int
    hidden: int
    ring: bool = False

    def __post_init__(self) -> None:
        if self.ring and (self.observed < STENCIL or self.hidden % self.observed):
            raise CGKNError(
                f"A ring needs at least {STENCIL} observed variables, and equally many hidden ones "
                f"after each, not {self.observed} and {self.hidden} in all. Use the dense layout."
            )

    @property
    def sites(self) -> int:
        return self.observed if self.ring else 1

    def neighbours(self, count: int, radius: int) -> Tensor:
        """Give those of `count` variables within `radius` sites of each site: (sites, ·)."""
        per_site = count // self.sites
        width = per_site * (2 * radius + 1 if self.ring else 1)
        return band_columns(self.sites, per_site, width, None)

    def hidden_block(self) -> Tensor:
        """The hidden variables that each site encodes: on a ring, those on either side of it."""
        if not self.ring:
            return self.neighbours(self.hidden, 0)
        return self.neighbours(self.hidden, 1)[:, : 2 * self.hidden // self.sites]

    def stencils(self, inputs: int = 0) -> Tensor:
        """Give the entries of the physical state that each one's drift may depend on."""
        size = self.observed + inputs + self.hidden
        if not self.ring:
            return torch.arange(size).expand(size, size)
        in_ring_order = self.by_site(torch.arange(size)).flatten()
        return in_ring_order[band_columns(size, 1, STENCIL, None)][in_ring_order.argsort()]

    def by_site(self, values: Tensor) -> Tensor:
        """Regroup the observed or the hidden variables, or both, as (..., sites, kinds)."""
        both = self.ring and values.shape[-1] == self.observed + self.hidden
        parts = values.tensor_split([self.observed] if both else [], -1)
        return torch.cat([part.unflatten(-1, (self.sites, -1)) for part in parts], -1)

    def pool(self, values: Tensor) -> Tensor:
        """Regroup them as (cases, kinds), so that a ring's sites count as cases."""
        return self.by_site(values).flatten(0, -2)

    def spread(self, pooled: Tensor) -> Tensor:
        """Expand a statistic of pooled values, (..., kinds), to (..., variables)."""
        both = self.ring and pooled.shape[-1] * self.sites == self.observed + self.hidden
        parts = pooled.tensor_split([1] if both else [], -1)
        return torch.cat([part.tile(self.sites) for part in parts], -1)


@dataclass(frozen=True)
class Blocks:
    """A model's covariances are stored as bands (..., sites, q, (2 radius + 1) q).

    A dense covariance is a band of one site. The last `latent` of a site's q entries are v. Any
    before them are x, and are left out where x is known exactly.
    """

    sites: int
    latent: int
    radius: int

    @property
    def latent_width(self) -> int:
        return (2 * self.radius + 1) * self.latent

    def resized(self, band: Tensor, q: int) -> Tensor:
        """Give each site q entries: the first ones are dropped, or zeros put before them."""
        extra = q - band.shape[-2]
        if not extra:
            return band
        by_neighbour = band.unflatten(-1, (2 * self.radius + 1, -1))
        return torch.nn.functional.pad(by_neighbour, (extra, 0, 0, 0, extra, 0)).flatten(-2)

    def latent_part(self, band: Tensor) -> Tensor:
        return self.resized(band, self.latent)

    def own(self, band: Tensor) -> Tensor:
        """Each site's covariance with itself: (..., sites, q, q)."""
        q = band.shape[-2]
        return band[..., self.radius * q : (self.radius + 1) * q]

    def variances(self, band: Tensor) -> Tensor:
        """Give the diagonal, (..., sites, q)."""
        return self.own(band).diagonal(dim1=-2, dim2=-1)

    def diagonal(self, variances: Tensor) -> Tensor:
        """The band that has only these `variances` (sites, q)."""
        margin = self.radius * variances.shape[-1]
        return torch.nn.functional.pad(torch.diag_embed(variances), (margin, margin))

    def by_site(self, z: Tensor) -> Tensor:
        """Regroup states (..., [x, v]) as (..., sites, q)."""
        x, v = z.tensor_split([-self.sites * self.latent], -1)
        return torch.cat([part.unflatten(-1, (self.sites, -1)) for part in (x, v)], -1)

    def as_state(self, by_site: Tensor) -> Tensor:
        """The inverse of `by_site`."""
        return torch.cat([p.flatten(-2) for p in by_site.tensor_split([-self.latent], -1)], -1)
