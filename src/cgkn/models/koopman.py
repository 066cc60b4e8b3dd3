"""CGKN, and KoopNet: a CGKN whose latent dynamics do not see the observations."""

from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

from cgkn._kernels import bridge
from cgkn._kernels.variances import ring_variance
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.parts.compiled import Term
from cgkn.models.parts.networks import Map, Network, bind
from cgkn.models.steps import Coefficients, Gaussian, to_band


class CGKN(ConditionalGaussianModel):
    """v = φ(u₂), u₂ = ψ(v), and (f₁, g₁, f₂, g₂) = η(x), where x is u₁ and any known inputs.

    On a ring, η is two networks: g₁ acts on three sites' latent blocks and g₂ on five. Each hidden
    variable is decoded by the sites on both sides of it, and the two values are averaged.

    With `shared_columns`, η sees only that many of the first columns of x, and φ and ψ see
    them too.
    """

    def __init__(self, spec: Spec, shared_columns: int = 0) -> None:
        layout, recipe = spec.layout, spec.recipe
        super().__init__(spec, recipe.architecture.latent * layout.sites)
        self._localise()
        m, p, n = self.observed, self.known, self.latent
        network = partial(Network, smooth=recipe.architecture.activation == "silu")
        block = layout.hidden_block()
        own_latent = layout.neighbours(n, 0)
        self.copies = block.numel() // self.hidden

        shared = torch.arange(shared_columns).expand(layout.sites, -1)

        def after_x(columns: Tensor) -> Tensor:
            return torch.cat([shared, p + columns], 1)

        self.encoder = network(recipe.architecture.autoencoder, after_x(block), own_latent, n)
        self.decoder = network(
            recipe.architecture.autoencoder, after_x(own_latent), block, self.hidden
        )

        near = layout.neighbours(shared_columns or p, 1)
        widths = [width + spec.carried_units for width in recipe.architecture.eta]
        rows = layout.neighbours(m, 0), p + own_latent
        factors = p + layout.neighbours(n, 1), p + layout.neighbours(n, 2)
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
            recipe.architecture.residual_net, layout.neighbours(m, 1), block, self.hidden
        )

    @property
    def eta_parts(self) -> list[Network]:
        return [part for part in self.eta if isinstance(part, Network)]

    def encode(self, u: Tensor) -> Tensor:
        """A missing hidden value counts as zero, its mean."""
        return torch.cat([u[..., : self.known], self.encoder(u.nan_to_num())], -1)

    def read_out(self, z: Tensor) -> Tensor:
        return self.decoder(z.to(self.dtype)).to(z) / self.copies

    def decode_hidden(self, v: Tensor) -> Tensor:
        return self.read_out(nn.functional.pad(v, (self.known, 0)))

    def drift(self) -> Map:
        return bind(*self.eta_parts)

    def observed_rate(self, z: Tensor) -> Tensor:
        """On a ring, the first part of η is enough."""
        if not self.layout.ring:
            return super().observed_rate(z)
        return bind(self.eta_parts[0])(z.to(self.dtype))[:, : self.observed].to(z)

    def coefficients(self, u1: Tensor) -> Coefficients:
        parts = [part.coefficients(u1) for part in self.eta_parts]
        if len(parts) == 1:
            (f, g), rows = parts[0], [self.observed, self.latent]
            parts = list(zip(f.split(rows, -1), g.split(rows, -2), strict=True))
        (f1, g1), (f2, g2) = parts
        return Coefficients(f1.flatten(-2), g1, f2.flatten(-2), g2)

    def compiled_eta(self) -> list[Term]:
        return [part.term() for part in self.eta_parts]

    def compiled_drift(self) -> bridge.Drift | None:
        if len(self.eta) > 1:
            return None
        size = self.known + self.latent
        return self.eta_parts[0].for_bridging(np.zeros((size, size)), np.zeros(size))

    def linearised_read_out(self, z: Tensor, last: int) -> tuple[Tensor, Tensor]:
        """Give a dense model's u₂, and its Jacobian (T, hidden, last) in z's `last` entries."""
        u2, jacobians = self.decoder.linearised(z.to(self.dtype))
        J = jacobians[:, 0, :, -self.latent :].to(z)
        if last > self.latent:
            in_x = jacobians[:, 0, :, : -self.latent].to(z)
            J = torch.cat([nn.functional.pad(in_x, (0, self.known - in_x.shape[-1])), J], -1)
        return u2.to(z), J

    def hidden_moments(self, z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The variance is diag(J P Jᵀ), with J the Jacobian of the read-out at the mean."""
        if not self.layout.ring:
            P = covariance[:, 0]
            u2, J = self.linearised_read_out(z, P.shape[-1])
            return u2, ((J @ P) * J).sum(-1)
        P = self.blocks.latent_part(covariance)
        sums, jacobians = self.decoder.linearised(z.to(self.dtype))
        if self.blocks.sites == 1:
            P = to_band(P[:, 0], self.layout.sites, 3 * self.recipe.architecture.latent)
        variance = np.empty(sums.shape)
        fixed = (0,) * self.recipe.architecture.latent
        ring_variance(jacobians.cpu().numpy(), P.cpu().contiguous().numpy(), fixed, variance)
        return sums.to(z) / self.copies, torch.as_tensor(variance).to(z) / self.copies**2

    def hidden_covariance(self, z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        P = covariance[:, 0]
        u2, J = self.linearised_read_out(z, P.shape[-1])
        return u2, J @ P @ J.mT

    def decoded_variance(self, v: Gaussian) -> Tensor:
        z = nn.functional.pad(v.mean.double(), (self.known, 0))
        blocks = self.blocks
        return self.hidden_moments(z, to_band(v.covariance, blocks.sites, blocks.latent_width))[1]

    def residual_std(self, u1: Tensor) -> Tensor | None:
        return self.residual_net(u1) / self.copies if self.recipe.stages.residual_steps else None
