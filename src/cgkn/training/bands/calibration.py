"""Calibrating the bands of the filter, the smoother and the forecast."""

import logging
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.joint import Transition
from cgkn.filters.steps import Gaussian
from cgkn.inference.assimilation import DIVERGED, Moments, decode_chunks
from cgkn.inference.ensembles import Ensemble
from cgkn.inference.linearisation import Linearisation
from cgkn.inference.posterior import Filter
from cgkn.inference.smoothing import smoother_chunks
from cgkn.models.base import ConditionalGaussianModel
from cgkn.training.runs import Runs

COVERED = 0.95
SAMPLED_STATES, SAMPLED_BYTES = 400, 2**27
MEMBERS = 16
MEMBER_STEPS = 2_000_000


def _signals(model: ConditionalGaussianModel, run: np.ndarray) -> np.ndarray:
    return model.standardised(run[:, : model.given])


def _covering_factor(ratios: Tensor) -> Tensor:
    """The factor on std at which ±2 std holds `COVERED` of |error| / std, along axis 0."""
    ordered = ratios.clamp(max=1e6).sort(0).values  # NaN goes last.
    position = COVERED * ((~ratios.isnan()).sum(0, keepdim=True) - 1).clamp(min=0).to(ratios)
    below, above = (ordered.gather(0, i.long()) for i in (position.floor(), position.ceil()))
    return (below.lerp(above, position.frac())[0] / 2).nan_to_num(1.0).clamp(min=1e-6)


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


class _Sample(NamedTuple):
    """Filter `states` at some `rows` of the joined record `u`, each with `room` rows after it."""

    u: Tensor
    rows: Tensor
    room: Tensor
    states: Gaussian


def _sample_states(model: ConditionalGaussianModel, runs: Runs) -> tuple[_Sample, Tensor]:
    """Evenly spaced states after each run's warm-up. Also give the mean of z at every row."""
    blocks, device, warm_up = model.blocks, model.centre.device, model.recipe.warm_up
    q = (model.known + model.latent) // blocks.sites
    room = torch.cat([torch.arange(len(run)).flip(0) for run in runs])
    age = torch.cat([torch.arange(len(run)) for run in runs])
    eligible = ((age >= warm_up) & (room > 0)).nonzero()[:, 0]
    affordable = SAMPLED_BYTES // (8 * blocks.sites * (2 * blocks.reach + 1) * q * q)
    spaced = torch.linspace(0, len(eligible) - 1, max(8, min(SAMPLED_STATES, affordable)))
    rows = eligible[spaced.long().unique()].to(device)

    means, covariances, done = [], [], 0
    for run in runs:
        for chunk in Filter(model).chunks(_signals(model, run)):
            inside = rows[(rows >= done) & (rows < done + len(chunk.mean))] - done
            covariances.append(blocks.resized(chunk.at(inside).covariance, q).double())
            means.append(chunk.mean)
            done += len(chunk.mean)
    z, u = torch.cat(means), torch.cat([model.record(run) for run in runs])
    return _Sample(u, rows, room.to(device)[rows], Gaussian(z[rows], torch.cat(covariances))), z


def _innovation_gain(model: ConditionalGaussianModel, sample: _Sample) -> float:
    """The measured variance of the next observation's error over the model's own, on average."""
    u, rows, _, states = sample
    m = model.observed
    joint = Linearisation(model)
    steps = joint.transitions(states, u[rows + 1, m : model.given].double())
    squares, expected = [], []
    for i in np.flatnonzero((~u[rows, :m].isnan().any(-1)).cpu().numpy()):
        moving = joint.filter_from(Gaussian(states.mean[i], states.covariance[i]))
        moving.predict(Transition(steps.F[i], steps.predicted[i]))
        variances = model.blocks.variances(torch.tensor(moving.covariance))
        expected.append(variances[:, : joint.observed].flatten())
        predicted = torch.tensor(moving.mean[:, : joint.observed]).flatten()
        squares.append((u[rows[i] + 1, :m].cpu() - predicted) ** 2)
    if not squares:
        return 1.0
    ratios = torch.stack(squares).nanmean(0) / torch.stack(expected).mean(0)
    return ratios.clamp(min=1e-12).log().mean().exp().nan_to_num(1.0).item()


def _measure_climate(model: ConditionalGaussianModel, sample: _Sample, z: Tensor) -> None:
    """The variance of the state is that of the filter's mean plus the filter's own."""
    calibration, blocks, sites = model.calibration, model.blocks, model.layout.sites

    def pooled(z: Tensor) -> Tensor:
        parts = z.tensor_split([model.known], 1)
        return torch.cat([part.reshape(len(z) * sites, -1) for part in parts], 1)

    z, own = pooled(z), pooled(blocks.as_state(blocks.variances(sample.states.covariance)))
    calibration.state_mean.copy_(z.mean(0))
    calibration.state_variance.copy_(z.var(0) + calibration.innovation_gain * own.mean(0) + 1e-12)


def _calibrate_leads(model: ConditionalGaussianModel, sample: _Sample) -> None:
    (u, rows, room, states), factors = sample, model.calibration.lead_factor
    steps = max(1, min(len(factors), (int(room.max()) + 1) // 2))
    usable = (room >= steps).nonzero()[:, 0]
    # Starts that lie closer than a fraction of the horizon tell nothing new.
    distinct = 4 * len(u) / model.recipe.horizon
    affordable = MEMBER_STEPS / (steps * MEMBERS * model.layout.sites)
    chosen = usable[:: math.ceil(len(usable) / min(distinct, affordable))]
    ensemble = Ensemble(model, Gaussian(*(moment[chosen] for moment in states)), MEMBERS, 0)
    ratios = []
    for lead in range(1, steps + 1):
        truth = u[rows[chosen] + lead]
        mean, spread = ensemble.step(truth[:, model.observed : model.given])
        ratios.append(model.layout.pool((model.variables(truth) - mean).abs() / spread))
    factors[:steps] = _covering_factor(torch.stack(ratios, 1))
    factors[steps:] = factors[steps - 1]


def _filter_and_smooth(model: ConditionalGaussianModel, run: np.ndarray) -> tuple[Moments, Moments]:
    signals, moving = _signals(model, run), Filter(model)
    moving.pieces = []
    filtered = decode_chunks(model, moving.chunks(signals), len(run))
    if not filtered.in_range():
        return filtered, filtered
    return filtered, decode_chunks(model, smoother_chunks(moving, signals), len(run))


@torch.no_grad()
def calibrate_model(model: ConditionalGaussianModel, runs: Runs) -> None:
    """Fill `model.calibration` from the validation runs, unless the filter diverges."""
    m, calibration = model.observed, model.calibration

    def counted(series: Iterable[Tensor]) -> Tensor:
        hidden = torch.cat([one[model.recipe.warm_up :, m:] for one in series])
        return model.layout.pool(hidden.double())

    sample, z = _sample_states(model, runs)
    sound = (z.abs() < DIVERGED).all()
    if sound:
        calibration.innovation_gain.fill_(_innovation_gain(model, sample))
        _measure_climate(model, sample, z)
    filtered, smoothed = zip(*(_filter_and_smooth(model, run) for run in runs), strict=True)
    if not sound or not all(moments.in_range() for moments in filtered):
        logging.getLogger("cgkn").warning("The filter diverged on validation: no calibration.")
        return
    mean, variance = map(counted, zip(*filtered, strict=True))
    errors = counted(model.variables(model.record(run)) for run in runs) - mean
    calibration.gain[:], calibration.floor[:] = fit_band(errors, variance)
    _calibrate_leads(model, sample)

    if all(moments.in_range() for moments in smoothed):
        later_mean, variance = map(counted, zip(*smoothed, strict=True))
        change = (later_mean - mean).masked_fill(errors.isnan(), 0)
        share = ((change * errors).nansum(0) / change.square().nansum(0)).nan_to_num().clamp(0, 1)
        calibration.smoother_share.copy_(share)
        calibration.gain[1], calibration.floor[1] = fit_band(errors - share * change, variance)
