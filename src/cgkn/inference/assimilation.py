"""Data assimilation: from observations to an estimate of every variable, with its uncertainty."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.inference.blackouts import Blackouts
from cgkn.inference.posterior import Chunk, filter_chunks, smoother_chunks
from cgkn.models.base import ConditionalGaussianModel
from cgkn.progress import progress_bar

# No estimate this far from zero, in the model's scaled units, means anything.
DIVERGED = 1e6


class Estimate(NamedTuple):
    """Mean and standard deviation, both (T, variables), in the data's units.

    From the row `diverged_at` on, if there is one, both are NaN.
    """

    mean: np.ndarray
    std: np.ndarray
    diverged_at: int | None = None


def decode_chunks(
    model: ConditionalGaussianModel, chunks: Iterable[Chunk], length: int, progress: bool = False
) -> tuple[Tensor, Tensor]:
    """The mean and the model's own variance of u, (length, variables), until any divergence."""
    m, n = model.observed, model.latent
    mean = model.centre.new_full((length, m + model.hidden), torch.nan)
    variance = torch.zeros_like(mean)
    with progress_bar("assimilating", length, progress, unit="row") as bar, torch.no_grad():
        for rows, z, covariance in chunks:
            mean[rows, :m], mean[rows, m:] = z[:, :m], model.decode_hidden(z[:, m:].to(model.dtype))
            if covariance is not None:
                latent = Gaussian(z[:, m:], covariance[:, -n:, -n:])
                variance[rows, m:] = model.decoded_variance(latent)
                if covariance.shape[-1] > n:
                    variance[rows, :m] = covariance.diagonal(dim1=-2, dim2=-1)[:, :m]
            bar.update(len(z))
            if not (mean[rows].abs() < DIVERGED).all():
                break
    return mean, variance.clamp_(min=0)


def assimilate(
    model: ConditionalGaussianModel,
    observations: np.ndarray,
    *,
    smooth: bool = False,
    band: str | None = "calibrated",
    progress: bool = False,
) -> Estimate:
    """Estimate every variable from `observations` (T, m), in which NaN marks a gap.

    `band` is "calibrated", "covariance" for the model's own, or None to skip the work.
    """
    u1, m, calibration = model.scaled(observations), model.observed, model.calibration
    chunks = filter_chunks(model, u1, covariances=band is not None)
    blackouts = Blackouts(model, observations)
    if band == "calibrated":
        chunks = blackouts.watch(chunks)
    mean, variance = decode_chunks(model, chunks, len(u1), progress)
    if band == "calibrated":
        variance = calibration.variance(variance)
    inflation = blackouts.inflation(variance)
    if smooth and (mean.abs() < DIVERGED).all():
        smoothed, variance = decode_chunks(model, smoother_chunks(model, u1), len(u1), progress)
        share = model.layout.spread(calibration.smoother_share)
        mean[:, :m], mean[:, m:] = smoothed[:, :m], mean[:, m:].lerp(smoothed[:, m:], share)
        if band == "calibrated":
            variance = calibration.variance(variance, smoothed=True)
    variance *= inflation

    sane = (mean.abs() < DIVERGED).all(-1)
    values, std = model.unscaled(mean), variance.sqrt_().cpu().numpy() * model.units()[1]
    present = ~np.isnan(observations)
    np.copyto(values[:, :m], observations, where=present)
    np.copyto(std[:, :m], 0.0, where=present)
    diverged_at = None if sane.all() else int((~sane).nonzero()[0])
    if diverged_at is not None:
        values[diverged_at:] = std[diverged_at:] = np.nan
    return Estimate(values, std, diverged_at)


@torch.no_grad()
def residual_band(model: ConditionalGaussianModel, observations: np.ndarray) -> np.ndarray | None:
    """The paper's standard deviation of the hidden variables, from the residual net."""
    std = model.residual_std(model.scaled(observations))
    hidden_scale = model.units(slice(model.observed, None))[1]
    return None if std is None else std.clamp(min=0).cpu().numpy() * hidden_scale
