"""Noise levels from the quadratic variation of a model's one-step residuals."""

import torch
from torch import Tensor

from cgkn.models.base import ConditionalGaussianModel

# Keeps the filter's matrices invertible when the data have no noise at all.
SMALLEST_SIGMA = 1e-4


@torch.no_grad()
def estimate_noise(model: ConditionalGaussianModel, u: Tensor) -> None:
    """Set σ = √(Δt mean((ż* − ż)²)) from the scaled record u, unless the recipe fixes it."""
    recipe, m = model.recipe, model.observed
    z, drift = model.encode(u), model.drift()
    residuals = torch.cat([drift(part) for part in z[:-1].split(8192)]) - z.diff(dim=0) / recipe.dt
    residuals = residuals[~residuals.isnan().any(-1)].double() * recipe.dt**0.5
    if model.mixing is None:
        variance = residuals.square().mean(0) + SMALLEST_SIGMA**2
    else:
        covariance = residuals.T @ residuals / len(residuals)
        ridge = 1e-6 * covariance.diagonal() + SMALLEST_SIGMA**2
        factor = torch.linalg.cholesky(covariance + ridge.diag())
        model.mixing.copy_(factor / factor.diagonal())
        variance = factor.diagonal().square()
    levels = (
        (model.log_sigma1, variance[:m], recipe.sigma1),
        (model.log_sigma2, variance[m:], recipe.sigma2),
    )
    for log_sigma, measured, fixed in levels:
        pooled = measured.reshape(model.layout.sites, -1).mean(0).sqrt()
        log_sigma.copy_((torch.full_like(pooled, fixed) if fixed else pooled).log())
