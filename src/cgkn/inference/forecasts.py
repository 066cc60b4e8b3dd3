"""Forecasts from a known state, and from the filter's estimate with an ensemble for the spread."""

from collections import deque

import numpy as np
import torch

from cgkn.inference.assimilation import Estimate
from cgkn.inference.ensembles import calibrated_forecast
from cgkn.inference.posterior import filter_chunks
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import roll_out

BATCH_ROWS = 2048


@torch.no_grad()
def forecast_paths(
    model: DynamicalModel, starts: np.ndarray, count: int, every: int = 1
) -> np.ndarray:
    """From full states (batch, variables), the path (batch, 1 + count, variables).

    Its samples are `every` rows apart, and sample 0 is the model's reconstruction of the start.
    """
    drift, interval, paths = model.drift(), model.recipe.dt * every, []
    for u in model.scaled(starts).split(BATCH_ROWS):
        path = roll_out(
            drift, model.encode(u), interval, count, model.recipe.forecast_method, every
        )
        paths.append(model.unscaled(model.decode(path)))
    return np.concatenate(paths)


def forecast_from_observations(
    model: ConditionalGaussianModel, observations: np.ndarray, steps: int, members: int, seed: int
) -> Estimate:
    """Filter `observations` (T, m), then forecast `steps` rows on (the paper's section 2.2.1)."""
    last = deque(filter_chunks(model, model.scaled(observations)), maxlen=1)[0]
    start = last.at(slice(-1, None))
    if not (start.mean.isfinite().all() and start.covariance.isfinite().all()):
        nothing = np.full((steps, len(model.spec.names)), np.nan)
        return Estimate(nothing, nothing, 0)
    mean, std = calibrated_forecast(model, start, steps, members, seed)
    return Estimate(model.unscaled(mean[:, 0]), std[:, 0].cpu().numpy() * model.units()[1])
