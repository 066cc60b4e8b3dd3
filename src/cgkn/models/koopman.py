"""CGKN, and KoopNet: a CGKN whose latent dynamics do not see the observations."""

import torch
from torch import Tensor, nn

from cgkn.filters.steps import Coefficients, Gaussian
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.networks import Map, Network, bind


class CGKN(ConditionalGaussianModel):
    """v = φ(u₂), u₂ = ψ(v), and (f₁, g₁, f₂, g₂) = η(u₁).

    On a ring, η is two networks: g₁ reaches three sites' latent blocks and g₂ five. Each hidden
    variable is decoded by the sites on both sides of it, and the two values are averaged.

    After a linear start, η is trusted only within `seen_range`, the range of the training
    observations. Beyond it the drift goes on with the linear fit's slope, `outer_slope`.
    """

    seen_range: Tensor
    outer_slope: Tensor

    def __init__(self, spec: Spec) -> None:
        layout, recipe = spec.layout, spec.recipe
        super().__init__(spec, recipe.latent * layout.sites)
        m, n = self.observed, self.latent
        block, own_latent = layout.hidden_block(), layout.neighbours(n, 1)
        self.copies = block.numel() // self.hidden
        self.encoder = Network(recipe.autoencoder, block, own_latent, n)
        self.decoder = Network(recipe.autoencoder, own_latent, block, self.hidden)

        seen = layout.neighbours(m, 3)
        rows = layout.neighbours(m, 1), m + own_latent
        factors = m + layout.neighbours(n, 3), m + layout.neighbours(n, 5)
        if spec.kind == "cgkn" and not layout.ring:
            self.eta = nn.ModuleList(
                [Network(recipe.eta, seen, torch.cat(rows, 1), m + n, factors[0])]
            )
        else:
            widths, inputs = (recipe.eta, seen) if spec.kind == "cgkn" else ((), seen[:, :0])
            observed_part = Network(recipe.eta, seen, rows[0], m + n, factors[0])
            latent_part = Network(widths, inputs, rows[1], m + n, factors[1])
            self.eta = nn.ModuleList([observed_part, latent_part])
        self.residual_net = Network(recipe.residual_net, seen, block, self.hidden)
        if recipe.linear_start:
            self.register_buffer(
                "seen_range", torch.tensor([[-torch.inf], [torch.inf]]).repeat(1, m + n)
            )
            self.register_buffer("outer_slope", torch.zeros(m + n, m + n))

    @property
    def eta_parts(self) -> list[Network]:
        return [part for part in self.eta if isinstance(part, Network)]

    def encode(self, u: Tensor) -> Tensor:
        return torch.cat([u[..., : self.observed], self.encoder(u[..., self.observed :])], -1)

    def decode(self, z: Tensor) -> Tensor:
        return torch.cat([z[..., : self.observed], self.decode_hidden(z[..., self.observed :])], -1)

    def decode_hidden(self, v: Tensor) -> Tensor:
        return self.decoder(v) / self.copies

    def drift(self) -> Map:
        learned = bind(*self.eta_parts)
        if not self.recipe.linear_start:
            return learned

        def extended(z: Tensor) -> Tensor:
            inside = z.clamp(*self.seen_range)
            return learned(inside) + (z - inside) @ self.outer_slope

        return extended

    def coefficients(self, u1: Tensor) -> Coefficients:
        m = self.observed
        inside = u1.clamp(*self.seen_range[:, :m]) if self.recipe.linear_start else u1
        parts = [part.coefficients(inside) for part in self.eta_parts]
        if len(parts) == 1:
            rows = [m, self.latent]
            parts = list(zip(parts[0][0].split(rows, -1), parts[0][1].split(rows, -2), strict=True))
        (f1, g1), (f2, g2) = parts
        f1, f2 = f1.flatten(-2), f2.flatten(-2)
        if self.recipe.linear_start:
            beyond = (u1 - inside) @ self.outer_slope[:m]
            f1, f2 = f1 + beyond[..., :m], f2 + beyond[..., m:]
        return Coefficients(f1, g1, f2, g2)

    def decoded_variance(self, v: Gaussian) -> Tensor:
        """diag(J P Jᵀ), using only the blocks of P that each hidden variable is decoded from."""
        own_latent, block = self.decoder.inputs, self.decoder.outputs
        with torch.enable_grad():
            # The filter starts at exactly zero, where a linear start's ReLUs all have no slope.
            local = (v.mean.detach().to(self.dtype)[:, own_latent] + 1e-20).requires_grad_()
            totals = self.decoder.evaluate(local).sum((0, 1))
            slopes = [torch.autograd.grad(total, local, retain_graph=True)[0] for total in totals]
        readers = block.flatten().argsort().reshape(self.hidden, self.copies)
        J = torch.stack(slopes, 2).flatten(1, 2)[:, readers].flatten(2).double() / self.copies
        if not self.layout.ring:
            return ((J @ v.covariance) * J).sum(-1)
        columns = own_latent[readers // block.shape[1]].flatten(1)
        P = v.covariance[:, columns[:, :, None], columns[:, None, :]]
        return ((P * J[..., None]).sum(-2) * J).sum(-1)

    def residual_std(self, u1: Tensor) -> Tensor:
        return self.residual_net(u1) / self.copies
