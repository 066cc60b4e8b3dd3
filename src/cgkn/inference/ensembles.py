"""Stochastic ensembles of a learned model, started from the filter's posterior."""

from collections.abc import Iterator

import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.integrators import take_step

# Members stay within this many climate standard deviations, where the networks have seen data.
MEMBER_REACH = 8.0


def _square_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


@torch.no_grad()
def ensemble_leads(
    model: ConditionalGaussianModel, start: Gaussian, steps: int, members: int, seed: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """For each lead, the forecast from each start (batch, m + n) and the ensemble's spread.

    The forecast is the path without noise, which training makes an estimate of the mean.
    The spread is the root-mean-square distance of stochastic members from it.
    """
    generator = torch.Generator(start.mean.device).manual_seed(seed)
    amplitude, dt = model.calibration.innovation_gain.sqrt(), model.recipe.dt
    batch, size = start.mean.shape

    def perturb(z: Tensor, factor: Tensor) -> Tensor:
        noise = torch.randn(batch, members, size, generator=generator, device=z.device)
        z[:, 1:] += noise.to(z) @ (amplitude * factor).mT.to(z)
        return z

    centre, variance = model.calibration.climate()
    reach = torch.maximum(MEMBER_REACH * variance.sqrt(), 2 * (start.mean - centre).abs())
    low, high = ((centre + sign * reach)[:, None].to(model.dtype) for sign in (-1, 1))
    z = start.mean[:, None].repeat(1, 1 + members, 1).to(model.dtype)
    z = perturb(z, _square_root(start.covariance))
    drift, kick = model.drift(), model.noise().factor() * dt**0.5
    for _ in range(steps):
        z = perturb(take_step(drift, z, dt, model.recipe.forecast_method), kick).clamp(low, high)
        u = model.decode(z).double()
        yield u[:, 0], (u[:, 1:] - u[:, :1]).square().mean(1).sqrt()


def calibrated_forecast(
    model: ConditionalGaussianModel, start: Gaussian, steps: int, members: int, seed: int
) -> tuple[Tensor, Tensor]:
    """The scaled forecast and its standard deviation, each (steps, batch, variables)."""
    leads = zip(*ensemble_leads(model, start, steps, members, seed), strict=True)
    mean, spread = (torch.stack(series) for series in leads)
    factor = model.layout.spread(model.calibration.lead_factor)
    lead = torch.arange(steps, device=factor.device).clamp(max=len(factor) - 1)
    return mean, spread * factor[lead, None]
