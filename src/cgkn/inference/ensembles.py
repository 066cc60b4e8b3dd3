"""Stochastic ensembles of a learned model, started from the filter's posterior."""

from typing import NamedTuple

import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.integrators import take_step

# Members stay within this many climate standard deviations, where the networks have seen data.
MEMBER_LIMIT = 8.0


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
        """Of the variables from the `first` on."""
        departures = self.departures[..., first:]
        return departures.mT @ departures / departures.shape[1]


class Ensemble:
    """From each of a batch of states, one path without noise and `members` paths with it.

    With a banded covariance, the members' starting errors are independent from site to site.
    """

    @torch.no_grad()
    def __init__(
        self, model: ConditionalGaussianModel, starts: Gaussian, members: int, seed: int
    ) -> None:
        self.model, blocks = model, model.blocks
        self._drift, self._noise = model.drift(), model.noise()
        self._generator = torch.Generator(starts.mean.device).manual_seed(int(seed))
        self._amplitude = model.climate.noise_gain.sqrt()

        centre, variance = model.climate.of_state()
        limit = torch.maximum(MEMBER_LIMIT * variance.sqrt(), 2 * (starts.mean - centre).abs())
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

    @torch.no_grad()
    def step(self, inputs: Tensor) -> Lead:
        """Go on to a row with these `inputs` (batch, ·)."""
        model, dt = self.model, self.model.recipe.dt
        z = take_step(self._drift, self._z, dt, model.recipe.forecast_method)
        kicks = self._noise.colour(self._white(len(model.noisy))) * (self._amplitude * dt**0.5)
        z[:, 1:, model.noisy] += kicks.to(z)
        self._z = z.clamp(*self._limits)
        self._z[..., model.observed : model.given] = inputs[:, None]
        u = model.variables(model.decode(self._z)).double()
        return Lead(u[:, 0], u[:, 1:] - u[:, :1])
