"""CG-Reg and the linear baseline: conditional Gaussian models whose encoder is the identity."""

import torch
from torch import Tensor, nn

from cgkn.filters.steps import Coefficients
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.networks import Map


def with_one(x: Tensor) -> Tensor:
    """Put a column of ones in front."""
    return nn.functional.pad(x, (1, 0), value=1.0)


class Polynomial(ConditionalGaussianModel):
    """duᵢ/dt = Σⱼₖ Ξ[j, i, k] [1, u₁]ⱼ [1, u]ₖ. The linear model has only j = 0."""

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, len(spec.hidden))
        size = len(spec.names)
        multipliers = 1 if spec.kind == "linear" else 1 + self.observed
        self.xi = nn.Parameter(torch.zeros(multipliers, size, 1 + size))
        self.double()

    def _matrix(self, u1: Tensor) -> Tensor:
        return torch.tensordot(with_one(u1)[..., : len(self.xi)], self.xi, 1)

    def drift(self) -> Map:
        return lambda u: (self._matrix(u[..., : self.observed]) @ with_one(u)[..., None])[..., 0]

    def coefficients(self, u1: Tensor) -> Coefficients:
        m = self.observed
        known, g = self._matrix(u1).tensor_split([1 + m], -1)
        f = (known @ with_one(u1)[..., None])[..., 0]
        return Coefficients(f[..., :m], g[..., None, :m, :], f[..., m:], g[..., None, m:, :])
