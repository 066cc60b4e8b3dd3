"""Forecasts from a known state, and from the filter's estimate with an ensemble for the spread."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.estimate import Estimate
from cgkn.models.base import DynamicalModel, StochasticModel
from cgkn.models.integrators import input_forcing, roll_out, take_step
from cgkn.models.steps import Gaussian

BATCH_ROWS = 2048


@torch.no_grad()
def forecast_paths(
    model: DynamicalModel, values: np.ndarray, starts: np.ndarray, count: int, every: int = 1
) -> np.ndarray:
    """Give paths (starts, 1 + count, variables) from the truth at the rows `starts` of a run.

    Their samples are `every` rows apart, and sample 0 is the model's reconstruction of the start.
    """
    drift = model.drift()
    u = model.record(values)
    method = model.recipe.dynamics.forecast_method
    offsets, paths = every * torch.arange(1 + count), []
    for rows in torch.as_tensor(starts).split(BATCH_ROWS):
        z = model.encode(u[rows])
        forcing = input_forcing(model, u[rows[:, None] + offsets, : model.given], z.shape[-1])
        path = roll_out(drift, z, model.recipe.dynamics.dt * every, count, method, every, forcing)
        paths.append(model.unscaled(model.variables(model.decode(path))))
    return np.concatenate(paths)


def _square_root(covariance: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(covariance)
    return vectors * values.clamp(min=0).sqrt()[..., None, :]


class Lead(NamedTuple):
    """The scaled `forecast` (batch, variables), and the members' `departures` from it.

    The forecast is the path without noise, which training makes an estimate of the mean.
    """

    forecast: Tensor
    departures: Tensor

    @property
    def spread(self) -> Tensor:
        return self.departures.square().mean(1).sqrt()

    def covariance(self, first: int) -> Tensor:
        """Give that of the variables from the `first` on."""
        departures = self.departures[..., first:]
        return departures.mT @ departures / departures.shape[1]


class Ensemble:
    """Each of a batch of states starts one path without noise, and `members` paths with it.

    With a banded covariance, the members' starting errors are independent from site to site.
    """

    @torch.no_grad()
    def __init__(self, model: StochasticModel, starts: Gaussian, members: int, seed: int) -> None:
        self.model, blocks = model, model.blocks
        self._drift, self._noise = model.drift(), model.noise()
        self._generator = torch.Generator(starts.mean.device).manual_seed(int(seed))
        self._amplitude = model.climatology.inflation.sqrt()

        self._climatology = centre, variance = model.climatology.of_state()
        self._trusted_steps = np.inf if model.damping is None else model.damping.end.max()
        limit = torch.maximum(
            model.spec.constants.filter.member_limit * variance.sqrt(),
            2 * (starts.mean - centre).abs(),
        )
        self._limits = [(centre + sign * limit)[:, None].to(model.dtype) for sign in (-1, 1)]

        self._z = starts.mean[:, None].repeat(1, 1 + members, 1).to(model.dtype)
        size = starts.mean.shape[-1]
        own = blocks.own(blocks.resized(starts.covariance.double(), size // blocks.sites))
        roots = (self._amplitude * _square_root(own)).to(self._z)
        white = self._white(size).unflatten(-1, (blocks.sites, -1))
        self._z[:, 1:] += blocks.as_state(torch.einsum("bsij,bmsj->bmsi", roots, white))

    def _white(self, size: int) -> Tensor:
        batch, paths, _ = self._z.shape
        shape = batch, paths - 1, size
        return torch.randn(shape, generator=self._generator, device=self._z.device).to(self._z)

    def _with_climatological_moments(self, members: Tensor) -> Tensor:
        """A model's noise suits its filter, and may take a long free run far from its training."""
        centre, variance = (moment.to(members) for moment in self._climatology)
        anomalies = members - centre
        spread = anomalies.square().mean(1, keepdim=True)
        return centre + anomalies * (variance / spread.clamp(min=1e-30)).sqrt().clamp(max=1)

    @torch.no_grad()
    def step(self, inputs: Tensor) -> Lead:
        """Go on to a row with these `inputs` (batch, ·)."""
        model, dt = self.model, self.model.recipe.dynamics.dt
        z = take_step(self._drift, self._z, dt, model.recipe.dynamics.forecast_method)
        kicks = self._noise.colour(self._white(len(model.noisy))) * (self._amplitude * dt**0.5)
        z[:, 1:, model.noisy] += kicks.to(z)
        self._trusted_steps -= 1
        if self._trusted_steps < 0:
            z[:, 1:] = self._with_climatological_moments(z[:, 1:])
        self._z = z.clamp(*self._limits)
        self._z[..., model.observed : model.given] = inputs[:, None]
        u = model.variables(model.decode(self._z)).double()
        return Lead(u[:, 0], u[:, 1:] - u[:, :1])


def ensemble_leads(
    model: StochasticModel, starts: Gaussian, inputs: np.ndarray, members: int, seed: int
) -> Iterator[Lead]:
    """Go lead by lead, from a batch of the filter's states (the paper's section 2.2.1).

    `inputs` (steps, batch, ·) are those of the rows to come, in the data's units.
    """
    centre, scale = model.units(slice(model.observed, model.given))
    ensemble = Ensemble(model, starts, members, seed)
    return map(ensemble.step, torch.tensor((inputs - centre) / scale).to(starts.mean))


def ensemble_forecast(
    model: StochasticModel, starts: Gaussian, inputs: np.ndarray, members: int, seed: int
) -> Iterator[Estimate]:
    """Give the estimate at each of the `ensemble_leads`."""
    units = model.variable_units()[1]
    for lead in ensemble_leads(model, starts, inputs, members, seed):
        std = lead.spread.cpu().numpy() * units
        of_modes = (
            lead.covariance(model.observed).float().cpu().numpy()
            if model.recipe.architecture.modes
            else None
        )
        yield Estimate(model.unscaled(lead.forecast), std, of_modes, use="forecast")
