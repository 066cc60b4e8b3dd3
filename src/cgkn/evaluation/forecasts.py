"""Forecasts from a known state, and from the filter's estimate with an ensemble for the spread."""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from cgkn.evaluation.assimilation import Estimate
from cgkn.evaluation.posterior import filter_chunks
from cgkn.filters.steps import Gaussian
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import INTEGRATORS, roll_out

BATCH_ROWS = 2048
# Members stay within this many climate standard deviations, where the networks have seen data.
MEMBER_REACH = 8.0


def _method(model: DynamicalModel) -> str:
    return "euler" if model.recipe.discrete_time else "rk4"


@torch.no_grad()
def forecast_paths(
    model: DynamicalModel, starts: np.ndarray, count: int, every: int = 1
) -> np.ndarray:
    """From full states (batch, variables), the path (batch, 1 + count, variables).

    Its samples are `every` rows apart, and sample 0 is the model's reconstruction of the start.
    """
    drift, interval, paths = model.drift(), model.recipe.dt * every, []
    for u in model.scaled(starts).split(BATCH_ROWS):
        path = roll_out(drift, model.encode(u), interval, count, _method(model), every)
        paths.append(model.unscaled(model.decode(path)))
    return np.concatenate(paths)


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
    step: Callable[..., Tensor] = INTEGRATORS[_method(model)]
    for _ in range(steps):
        z = perturb(step(drift, z, dt), kick).clamp(low, high)
        u = model.decode(z).double()
        yield u[:, 0], (u[:, 1:] - u[:, :1]).square().mean(1).sqrt()


def forecast_from_observations(
    model: ConditionalGaussianModel, observations: np.ndarray, steps: int, members: int, seed: int
) -> Estimate:
    """Filter `observations` (T, m), then forecast `steps` rows on (the paper's section 2.2.1)."""
    last = deque(filter_chunks(model, model.scaled(observations)), maxlen=1)[0].joint()
    start = Gaussian(last.mean[-1:], last.covariance[-1:])
    if not (start.mean.isfinite().all() and start.covariance.isfinite().all()):
        nothing = np.full((steps, len(model.spec.names)), np.nan)
        return Estimate(nothing, nothing, 0)
    leads = zip(*ensemble_leads(model, start, steps, members, seed), strict=True)
    mean, spread = (torch.cat(series) for series in leads)
    factor = model.layout.spread(model.calibration.lead_factor)
    spread *= factor[torch.arange(steps, device=factor.device).clamp(max=len(factor) - 1)]
    return Estimate(model.unscaled(mean), spread.cpu().numpy() * model.units()[1])
