"""After training: the paper's residual net, and the calibration of the default bands."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss

from cgkn.filters.joint import predict
from cgkn.filters.steps import Gaussian
from cgkn.inference.assimilation import DIVERGED, decode_chunks
from cgkn.inference.ensembles import ensemble_leads
from cgkn.inference.linearisation import linearise
from cgkn.inference.posterior import filter_chunks, smoother_chunks
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.koopman import CGKN
from cgkn.training.checkpoints import Checkpoints
from cgkn.training.loop import Stage, run_stage
from cgkn.training.windows import Windows

COVERED = 0.95
RESIDUAL_CASES = 512
SAMPLED_STATES = 400
MEMBERS = 16
MEMBER_STEPS = 2_000_000


def fit_residual_net(model: CGKN, u: Tensor, seed: int, progress: bool) -> None:
    """Regress |u₂ − ψ(μ)| on u₁ by least squares, over the scaled training record u."""
    m, recipe = model.observed, model.recipe
    mean, _ = decode_chunks(model, filter_chunks(model, u[:, :m], False), len(u), progress)
    pairs = torch.cat([u[:, :m], (u - mean.to(u)).abs()[:, m:]], 1)[recipe.warm_up :]
    usable = (pairs.abs() < DIVERGED).all(-1).cpu().numpy()
    if not usable.any():
        return
    cases = Windows(pairs, usable, 1, 1, [seed, 2])

    def loss(step: int) -> Iterator[Tensor]:
        batch = cases.draw(step, max(1, RESIDUAL_CASES // model.layout.sites))[:, 0]
        yield mse_loss(model.residual_std(batch[:, :m]), batch[:, m:])

    settings = replace(recipe, steps=recipe.residual_steps, schedule="cosine", weight_decay=0.0)
    run_stage(model, Stage("residual net", settings, loss), Checkpoints(), None, progress)


def _covering_factor(ratios: Tensor) -> Tensor:
    """The factor on std at which ±2 std holds `COVERED` of |error| / std, along axis 0."""
    quantile = np.nanquantile(ratios.clamp(max=1e6).cpu().numpy(), COVERED, axis=0)
    factor = torch.as_tensor(quantile / 2)
    return factor.to(ratios).nan_to_num(1.0).clamp(min=1e-6)


def fit_band(errors: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
    """The gain and floor, each (kinds,), that turn `variances` (cases, kinds) into a band.

    The Gaussian likelihood of `errors` sets their ratio, and the coverage sets their scale.
    """
    typical = variances.nanmean(0).clamp(min=1e-30)
    shares = torch.linspace(0, 0.99, 12).to(errors)

    def misfit(share: Tensor) -> Tensor:
        shape = (share * variances / typical + 1 - share).masked_fill(errors.isnan(), torch.nan)
        return (errors**2 / shape).nanmean(0).log() + shape.log().nanmean(0)

    # The smallest share is left out, so that a gap always widens the band.
    share = shares[1 + torch.stack([misfit(share) for share in shares[1:]]).argmin(0)]
    gain, floor = share / typical, 1 - share
    scale = _covering_factor(errors.abs() / (gain * variances + floor).sqrt()) ** 2
    return gain * scale, floor * scale


def _measure_states(model: ConditionalGaussianModel, u: Tensor) -> tuple[Tensor, Gaussian]:
    """Record the climate of the filter's state. Return evenly spaced rows and their states."""
    m, calibration, sites = model.observed, model.calibration, model.layout.sites
    rows = torch.linspace(model.recipe.warm_up, len(u) - 2, SAMPLED_STATES).long().unique()
    rows = rows.to(u.device)
    means, sampled = [], []
    for chunk in filter_chunks(model, u[:, :m]):
        inside = rows[(rows >= chunk.rows.start) & (rows < chunk.rows.stop)] - chunk.rows.start
        sampled.append(chunk.at(inside))
        means.append(chunk.mean)
    states = Gaussian(*(torch.cat(parts) for parts in zip(*sampled, strict=True)))

    complete = ~u[:, :m].isnan().any(-1)
    predicted = predict(states, linearise(model, states, ~complete[rows]))
    innovations = (u[rows + 1, :m] - predicted.mean[:, :m])[complete[rows]]
    expected = predicted.covariance.diagonal(dim1=-2, dim2=-1)[complete[rows], :m]
    ratios = innovations.square().nanmean(0) / expected.mean(0)
    calibration.innovation_gain.copy_(ratios.clamp(min=1e-12).log().mean().exp().nan_to_num(1.0))

    def pooled(z: Tensor) -> Tensor:
        return torch.cat([part.reshape(len(z) * sites, -1) for part in z.tensor_split([m], 1)], 1)

    z, own = pooled(torch.cat(means)), pooled(states.covariance.diagonal(dim1=-2, dim2=-1))
    calibration.state_mean.copy_(z.mean(0))
    calibration.state_variance.copy_(z.var(0) + calibration.innovation_gain * own.mean(0) + 1e-12)
    return rows, states


def _calibrate_leads(
    model: ConditionalGaussianModel, u: Tensor, rows: Tensor, states: Gaussian
) -> None:
    factors, pool = model.calibration.lead_factor, model.layout.pool
    steps = min(len(factors), (len(u) - int(rows[0])) // 2)
    usable = int((rows + steps < len(u)).sum())
    # Starts that lie closer than a fraction of the horizon tell nothing new.
    distinct = 4 * len(u) / model.recipe.horizon
    affordable = MEMBER_STEPS / (steps * MEMBERS * model.layout.sites)
    chosen = slice(0, usable, math.ceil(usable / min(distinct, affordable)))
    starts = Gaussian(*(moment[chosen] for moment in states))
    ratios = [
        pool((u[rows[chosen] + lead] - mean).abs() / spread)
        for lead, (mean, spread) in enumerate(ensemble_leads(model, starts, steps, MEMBERS, 0), 1)
    ]
    factors[:steps] = _covering_factor(torch.stack(ratios, 1))
    factors[steps:] = factors[steps - 1]


@torch.no_grad()
def calibrate(model: ConditionalGaussianModel, u: Tensor) -> None:
    """Fill `model.calibration` from the scaled validation record u, unless the filter diverges."""
    m, calibration, u1 = model.observed, model.calibration, u[:, : model.observed]

    def counted(values: Tensor) -> Tensor:
        return model.layout.pool(values[model.recipe.warm_up :, m:].double())

    def in_range(values: Tensor) -> bool:
        return bool((values.abs() < DIVERGED).all())

    if u1.isnan().any():  # Bridging a gap needs some climate before the real one is known.
        calibration.state_variance.fill_(100.0)
    mean, variance = map(counted, decode_chunks(model, filter_chunks(model, u1), len(u)))
    if not in_range(mean):
        logging.getLogger("cgkn").warning("The filter diverged on validation: no calibration.")
        return
    rows, states = _measure_states(model, u)
    errors = counted(u) - mean
    calibration.gain[:], calibration.floor[:] = fit_band(errors, variance)
    _calibrate_leads(model, u, rows, states)

    smoothed, variance = map(counted, decode_chunks(model, smoother_chunks(model, u1), len(u)))
    if in_range(smoothed):
        change = (smoothed - mean).masked_fill(errors.isnan(), 0)
        share = ((change * errors).nansum(0) / change.square().nansum(0)).nan_to_num().clamp(0, 1)
        calibration.smoother_share.copy_(share)
        calibration.gain[1], calibration.floor[1] = fit_band(errors - share * change, variance)
