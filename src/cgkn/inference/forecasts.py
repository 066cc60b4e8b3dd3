"""Forecasts from a known state, and from the filter's estimate with an ensemble for the spread."""

import numpy as np
import torch

from cgkn.filters.steps import Gaussian
from cgkn.inference.ensembles import Ensemble
from cgkn.inference.estimate import Estimate
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import input_forcing, roll_out

BATCH_ROWS = 2048


@torch.no_grad()
def forecast_paths(
    model: DynamicalModel, values: np.ndarray, starts: np.ndarray, count: int, every: int = 1
) -> np.ndarray:
    """From the truth at the rows `starts` of one run, the paths (starts, 1 + count, variables).

    Their samples are `every` rows apart, and sample 0 is the model's reconstruction of the start.
    """
    drift = model.drift()
    u = model.record(values)
    method = model.recipe.forecast_method
    offsets, paths = every * torch.arange(1 + count), []
    for rows in torch.as_tensor(starts).split(BATCH_ROWS):
        z = model.encode(u[rows])
        forcing = input_forcing(model, u[rows[:, None] + offsets, : model.given], z.shape[-1])
        path = roll_out(drift, z, model.recipe.dt * every, count, method, every, forcing)
        paths.append(model.unscaled(model.variables(model.decode(path))))
    return np.concatenate(paths)


def forecast_from_state(
    model: ConditionalGaussianModel, state: Gaussian, inputs: np.ndarray, members: int, seed: int
) -> Estimate:
    """Forecast on from the filter's `state` (the paper's section 2.2.1).

    `inputs` (steps, ·) are those of the rows to come, in the data's units.
    """
    if not (state.mean.isfinite().all() and state.covariance.isfinite().all()):
        nothing = np.full((len(inputs), len(model.spec.names)), np.nan)
        return Estimate(nothing, nothing, 0)
    centre, scale = model.units(slice(model.observed, model.given))
    scaled = torch.tensor((inputs - centre) / scale).to(state.mean)
    ensemble = Ensemble(model, Gaussian(state.mean[None], state.covariance[None]), members, seed)
    leads = [ensemble.calibrated_step(row[None]) for row in scaled]
    mean, std = (torch.cat(series) for series in zip(*leads, strict=True))
    return Estimate(model.unscaled(mean), std.cpu().numpy() * model.variable_units()[1])
