"""Forecasts from a known state, and from the filter's estimate with an ensemble for the spread."""

from collections.abc import Iterator

import numpy as np
import torch

from cgkn.filters.steps import Gaussian
from cgkn.inference.ensembles import Ensemble
from cgkn.inference.estimate import Estimate
from cgkn.inference.format2 import lead_factors
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.integrators import input_forcing, roll_out
from cgkn.models.parts.calibration import Format2Calibration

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


def ensemble_forecast(
    model: ConditionalGaussianModel, starts: Gaussian, inputs: np.ndarray, members: int, seed: int
) -> Iterator[Estimate]:
    """Lead by lead, from a batch of the filter's states (the paper's section 2.2.1).

    `inputs` (steps, batch, ·) are those of the rows to come, in the data's units.
    """
    centre, scale = model.units(slice(model.observed, model.given))
    ensemble, units = Ensemble(model, starts, members, seed), model.variable_units()[1]
    for row in torch.tensor((inputs - centre) / scale).to(starts.mean):
        lead = ensemble.step(row)
        std = lead.spread.cpu().numpy() * units
        of_modes = (
            lead.covariance(model.observed).float().cpu().numpy() if model.recipe.modes else None
        )
        yield Estimate(model.unscaled(lead.forecast), std, None, of_modes, use="forecast")


def forecast_from_state(
    model: ConditionalGaussianModel, state: Gaussian, inputs: np.ndarray, members: int, seed: int
) -> Estimate:
    """The same from one `state`, for `inputs` (steps, ·)."""
    if not (state.mean.isfinite().all() and state.covariance.isfinite().all()):
        nothing = np.full((len(inputs), len(model.spec.names)), np.nan)
        return Estimate(nothing, nothing, 0)
    starts = Gaussian(state.mean[None], state.covariance[None])
    found = Estimate.joined([*ensemble_forecast(model, starts, inputs[:, None], members, seed)])
    if isinstance(model.calibration, Format2Calibration):
        return found._replace(std=found.std * lead_factors(model, len(inputs)).cpu().numpy())
    return found
