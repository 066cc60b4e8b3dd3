"""CGKN, and KoopNet: a CGKN whose latent dynamics do not see the observations."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.filters.steps import Coefficients, Gaussian, to_band
from cgkn.kernels import bridge
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.networks import Map, Network, bind


def _quadratic(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    """leftᵀ matrix right, over any leading axes."""
    return torch.einsum("...i,...ij,...j->...", left, matrix, right)


class CGKN(ConditionalGaussianModel):
    """v = φ(u₂), u₂ = ψ(v), and (f₁, g₁, f₂, g₂) = η(x), where x is u₁ and any known inputs.

    On a ring, η is two networks: g₁ reaches three sites' latent blocks and g₂ five. Each hidden
    variable is decoded by the sites on both sides of it, and the two values are averaged.

    A subclass may let η see only the first `seen` columns of x, and φ and ψ the first `direct`.
    """

    def __init__(self, spec: Spec, seen: int | None = None, direct: int = 0) -> None:
        layout, recipe = spec.layout, spec.recipe
        super().__init__(spec, recipe.latent * layout.sites)
        m, p, n = self.observed, self.known, self.latent
        network = partial(Network, smooth=recipe.activation == "silu")
        block, own_latent = layout.hidden_block(), layout.neighbours(n, 1)
        self.copies = block.numel() // self.hidden

        def after_x(columns: Tensor) -> Tensor:
            return torch.cat([torch.arange(direct).expand(layout.sites, -1), p + columns], 1)

        self.encoder = network(recipe.autoencoder, after_x(block), own_latent, n)
        self.decoder = network(recipe.autoencoder, after_x(own_latent), block, self.hidden)

        near = layout.neighbours(seen or p, 3)
        widths = [width + spec.carried_units for width in recipe.eta]
        rows = layout.neighbours(m, 1), p + own_latent
        factors = p + layout.neighbours(n, 3), p + layout.neighbours(n, 5)
        if spec.kind == "cgkn" and not layout.ring:
            parts = [network(widths, near, torch.cat(rows, 1), p + n, factors[0])]
        else:
            latent_shape = (widths, near) if spec.kind == "cgkn" else ([], near[:, :0])
            parts = [
                network(widths, near, rows[0], p + n, factors[0]),
                network(*latent_shape, rows[1], p + n, factors[1]),
            ]
        self.eta = nn.ModuleList(parts)
        self.residual_net = Network(
            recipe.residual_net, layout.neighbours(m, 3), block, self.hidden
        )

    @property
    def eta_parts(self) -> list[Network]:
        return [part for part in self.eta if isinstance(part, Network)]

    def encode(self, u: Tensor) -> Tensor:
        """A missing hidden value counts as zero, its mean."""
        return torch.cat([u[..., : self.known], self.encoder(u.nan_to_num())], -1)

    def decode(self, z: Tensor) -> Tensor:
        return torch.cat([z[..., : self.known], self.read_out(z)], -1)

    def read_out(self, z: Tensor) -> Tensor:
        return self.decoder(z.to(self.dtype)).to(z) / self.copies

    def decode_hidden(self, v: Tensor) -> Tensor:
        return self.read_out(nn.functional.pad(v, (self.known, 0)))

    def drift(self) -> Map:
        return bind(*self.eta_parts)

    def coefficients(self, u1: Tensor) -> Coefficients:
        parts = [part.coefficients(u1) for part in self.eta_parts]
        if len(parts) == 1:
            (f, g), rows = parts[0], [self.observed, self.latent]
            parts = list(zip(f.split(rows, -1), g.split(rows, -2), strict=True))
        (f1, g1), (f2, g2) = parts
        return Coefficients(f1.flatten(-2), g1, f2.flatten(-2), g2)

    def compiled_drift(self) -> bridge.Drift | None:
        if len(self.eta) > 1:
            return None
        size = self.known + self.latent
        return self.eta_parts[0].for_bridging(np.zeros((size, size)), np.zeros(size))

    def read_out_slope(self, z: Tensor) -> Tensor:
        """J = ∂u₂/∂z for a dense model: (T, hidden, known + latent)."""
        J = z.new_zeros(len(z), self.hidden, z.shape[-1])
        J[..., self.decoder.inputs[0]] = self.decoder.jacobian(z.to(self.dtype))[:, 0].to(z)
        return J

    def hidden_variance(self, z: Tensor, covariance: Tensor) -> Tensor:
        """diag(J P Jᵀ), with J the decoder's Jacobian at the mean."""
        if self.layout.ring:
            return self._ring_variance(z, self.blocks.latent_part(covariance))
        P = covariance[:, 0]
        J = self.read_out_slope(z)[..., -P.shape[-1] :]
        return ((J @ P) * J).sum(-1)

    def _ring_variance(self, z: Tensor, P: Tensor) -> Tensor:
        """Hidden variable s is the mean of what sites s and s + 1 decode, with slopes a and b:

        variance = (aᵀ P[s, s] a + 2 aᵀ P[s, s + 1] b + bᵀ P[s + 1, s + 1] b) / 4
        """
        sites, per_site = self.layout.sites, self.recipe.latent
        if self.blocks.sites == 1:
            P = to_band(P[:, 0], sites, 3 * per_site)
        blocks = P.split(per_site, -1)
        own, with_next = blocks[len(blocks) // 2], blocks[len(blocks) // 2 + 1]
        # Each site decodes the hidden variable before it, and then the one after it.
        before, a = self.decoder.jacobian(z.to(self.dtype)).to(P).unbind(2)
        b, b_alone = before.roll(-1, 1), _quadratic(before, own, before).roll(-1, 1)
        return (_quadratic(a, own, a) + 2 * _quadratic(a, with_next, b) + b_alone).to(z) / 4

    def decoded_variance(self, v: Gaussian) -> Tensor:
        z = nn.functional.pad(v.mean.double(), (self.known, 0))
        blocks = self.blocks
        return self.hidden_variance(z, to_band(v.covariance, blocks.sites, blocks.latent_width))

    def residual_std(self, u1: Tensor) -> Tensor:
        return self.residual_net(u1) / self.copies
