"""CG-Reg and the linear baseline: conditional Gaussian models whose encoder is the identity."""

import torch
from torch import Tensor, nn

from cgkn._kernels import bridge
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.parts.networks import Map, linear_drift
from cgkn.models.steps import Coefficients, Gaussian


def with_one(x: Tensor) -> Tensor:
    """Put a column of ones in front."""
    return nn.functional.pad(x, (1, 0), value=1.0)


class Polynomial(ConditionalGaussianModel):
    """duᵢ/dt = Σⱼₖ Ξ[j, i, k] [1, x]ⱼ [1, u]ₖ. The linear model has only j = 0."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, len(spec.hidden))
        size = self.known + self.hidden
        multipliers = 1 if spec.kind == "linear" else 1 + self.known
        self.xi = nn.Parameter(torch.zeros(multipliers, size, 1 + size))
        self.double()

    def drift(self) -> Map:
        return self._rate

    def _rate(self, u: Tensor) -> Tensor:
        """The sum over k comes first, so that no state needs a matrix of its own."""
        extended = with_one(u)
        by_multiplier = torch.tensordot(extended, self.xi, ([-1], [-1]))
        return (extended[..., : len(self.xi), None] * by_multiplier).sum(-2)

    def coefficients(self, u1: Tensor) -> Coefficients:
        m, p = self.observed, self.known
        matrix = torch.tensordot(with_one(u1)[..., : len(self.xi)], self.xi, 1)
        on_x, g = matrix.tensor_split([1 + p], -1)
        f = (on_x @ with_one(u1)[..., None])[..., 0]
        return Coefficients(f[..., :m], g[..., None, :m, :], f[..., p:], g[..., None, p:, :])

    def decoded_variance(self, v: Gaussian) -> Tensor:
        return v.covariance.diagonal(dim1=-2, dim2=-1)

    def hidden_covariance(self, z: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
        return self.read_out(z), self.blocks.latent_part(covariance)[:, 0]

    def compiled_drift(self) -> bridge.Drift | None:
        if len(self.xi) > 1:
            return None
        xi = self.xi[0].detach().cpu().numpy()
        return linear_drift(xi[:, 1:].T, xi[:, 0])
