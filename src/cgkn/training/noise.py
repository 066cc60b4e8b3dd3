"""Noise levels from the quadratic variation of a model's one-step residuals."""

import torch
from torch import Tensor

from cgkn.models.base import DynamicalModel, StochasticModel

# Keeps the filter's matrices invertible when the data have no noise at all.
SMALLEST_SIGMA = 1e-4


@torch.no_grad()
def set_noise(model: StochasticModel, covariance: Tensor) -> None:
    """Give [u₁, v] this noise covariance for each unit of time, unless the recipe fixes σ.

    If the model's noises are independent, it may be only the diagonal.
    """
    recipe, m = model.recipe, model.observed
    variance = covariance if covariance.ndim == 1 else covariance.diagonal()
    if model.mixing is None:
        variance = variance + SMALLEST_SIGMA**2
    else:
        factor = torch.linalg.cholesky(covariance + (1e-6 * variance + SMALLEST_SIGMA**2).diag())
        model.mixing.copy_(factor / factor.diagonal())
        variance = factor.diagonal().square()
    levels = (
        (model.log_sigma1, variance[:m], recipe.dynamics.sigma1),
        (model.log_sigma2, variance[m:], recipe.dynamics.sigma2),
    )
    for log_sigma, measured, fixed in levels:
        pooled = measured.reshape(model.layout.sites, -1).mean(0).sqrt()
        log_sigma.copy_((torch.full_like(pooled, fixed) if fixed else pooled).log())


def step_residuals(model: DynamicalModel, u: Tensor) -> Tensor:
    """√Δt (ż − ż*) for each step of the scaled record u: (T − 1, ·). Its mean square is σ²."""
    z = model.encode(u)
    drift = model.drift()
    dt = model.recipe.dynamics.dt
    rates = torch.cat([drift(part) for part in z[:-1].split(8192)])
    return (rates - z.diff(dim=0) / dt).double() * dt**0.5


@torch.no_grad()
def estimate_noise(model: StochasticModel, u: Tensor) -> None:
    """Set σ = √(Δt mean((ż* − ż)²)) from the scaled record u.

    It uses the steps that are complete at both ends or, if the truth is too sparse to have any,
    those whose observations are.
    """
    residuals = step_residuals(model, u)
    complete = ~u.isnan().any(-1)
    steps = complete[1:] & complete[:-1]
    if steps.sum() < residuals.shape[-1] / model.layout.sites:
        steps = ~residuals.isnan().any(-1)
    residuals = residuals[steps][:, model.noisy]
    independent = model.mixing is None
    covariance = residuals.square().sum(0) if independent else residuals.T @ residuals
    set_noise(model, covariance / len(residuals))
