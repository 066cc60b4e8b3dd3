"""A CGKN whose networks only correct a linear model, so it can start as that model."""

import torch
from torch import Tensor

from cgkn._kernels import bridge
from cgkn.models.base import Spec
from cgkn.models.koopman import CGKN
from cgkn.models.parts.networks import LinearPath, Map, bind
from cgkn.models.steps import Coefficients


class AnchoredCGKN(CGKN):
    """With x the observations and their memory, and z = [x, v], the model is

        dz/dt = drift_path(z) + f(x) + g(x) v
        u₂    = read_path(z) + ψ(x, v)
        v     = (u₂ − read_path([x, 0])) @ projection + φ(x, u₂)

    The networks clamp x to its range in training, so beyond that only the linear paths go on.
    """

    projection: Tensor

    def __init__(self, spec: Spec) -> None:
        seen = spec.memory.levels <= spec.constants.network.levels_seen
        super().__init__(spec, shared_columns=int(seen.sum()))
        size = self.known + self.latent
        self.drift_path, self.read_path = LinearPath(size, size), LinearPath(size, self.hidden)
        self.register_buffer("projection", torch.zeros(self.hidden, self.latent).double())
        self.drift_path.slope[: self.known, : self.known] = torch.tensor(
            self.memory.change() / self.recipe.dynamics.dt
        )
        for network in (self.encoder, self.decoder, *self.eta_parts):
            network.allow_bounds()

    def limit_networks(self, low: Tensor, high: Tensor) -> None:
        """Clamp x to these bounds, each (known,), wherever a network reads it."""
        for network in (self.encoder, self.decoder, *self.eta_parts):
            columns = network.inputs[0][network.inputs[0] < self.known]
            network.bounds[:, : len(columns)] = torch.stack([low, high])[:, columns]

    def direct_estimate(self, x: Tensor) -> Tensor:
        """The part of u₂ that the linear path gives from x alone."""
        return self.read_path(torch.nn.functional.pad(x, (0, self.latent)))

    def encode(self, u: Tensor) -> Tensor:
        """A missing hidden value counts as its direct estimate."""
        x, u2 = u.tensor_split([self.known], -1)
        direct = self.direct_estimate(x)
        u2 = torch.where(u2.isnan(), direct, u2)
        v = (u2 - direct) @ self.projection.to(u) + self.encoder(torch.cat([x, u2], -1))
        return torch.cat([x, v], -1)

    def read_out(self, z: Tensor) -> Tensor:
        return self.read_path(z) + super().read_out(z)

    def linearised_read_out(self, z: Tensor, last: int) -> tuple[Tensor, Tensor]:
        u2, J = super().linearised_read_out(z, last)
        return u2 + self.read_path(z), J.add_(self.read_path.slope[-last:].T)

    def drift(self) -> Map:
        return bind(*self.eta_parts, linear=self.drift_path)

    def coefficients(self, u1: Tensor) -> Coefficients:
        """The linear path keeps the precision of `u1`: its terms can be large and cancel."""
        f1, g1, f2, g2 = (c.to(u1) for c in super().coefficients(u1.to(self.dtype)))
        slope = self.drift_path.slope[:, self.noisy].to(u1)
        f = u1 @ slope[: self.known] + self.drift_path.offset[self.noisy].to(u1)
        g, m = slope[self.known :].T, self.observed
        return Coefficients(f1 + f[..., :m], g1 + g[:m], f2 + f[..., m:], g2 + g[m:])

    def coefficients_in(self, x: Tensor, dtype: torch.dtype) -> Coefficients:
        return self.coefficients(x.to(dtype))

    def compiled_drift(self) -> bridge.Drift | None:
        learned = super().compiled_drift()
        slope, offset = self.drift_path.arrays()
        return learned and learned._replace(slope=slope, offset=offset)
