"""Data assimilation with a model that takes its observations as exact, as the paper's does."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.filters.tracking import Measurements
from cgkn.inference.estimate import ByReading, Estimate
from cgkn.inference.linearisation import Linearisation
from cgkn.inference.posterior import Chunk, Filter
from cgkn.inference.smoothing import smoother_chunks
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.parts.calibration import Calibration
from cgkn.progress import Advance

# No estimate this far from zero, in the model's scaled units, means anything.
DIVERGED = 1e6
SETTLING_ROWS = 50


class Moments(NamedTuple):
    """The scaled mean of [u₁, u₂] and the model's own variance, both (T, variables).

    If the hidden variables are modes, `covariance` is theirs.
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None = None

    def in_range(self) -> bool:
        return bool((self.mean.abs() < DIVERGED).all())

    def fill(self, rows: slice, part: "Moments") -> None:
        for whole, own in zip(self, part, strict=True):
            if whole is not None and own is not None:
                whole[rows] = own


@torch.no_grad()
def decode_chunk(model: ConditionalGaussianModel, chunk: Chunk) -> Moments:
    z, covariance, m, blocks = chunk.mean, chunk.covariance, model.observed, model.blocks
    variance, of_modes = z.new_zeros(len(z), m + model.hidden), None
    if covariance is None:
        return Moments(torch.cat([z[:, :m], model.read_out(z)], -1), variance)
    if model.recipe.modes:
        hidden, of_modes = model.hidden_covariance(z, covariance)
        variance[:, m:] = of_modes.diagonal(dim1=1, dim2=2)
    else:
        hidden, variance[:, m:] = model.hidden_moments(z, covariance)
    if covariance.shape[-2] > blocks.latent:
        variance[:, :m] = blocks.as_state(blocks.variances(covariance))[:, :m]
    return Moments(torch.cat([z[:, :m], hidden], -1), variance.clamp_(min=0), of_modes)


def _latest_renewal(chunk: Chunk) -> np.ndarray:
    """For the row before the chunk and for each of its own, the covariance that holds there.

    They count from 1, and 0 is the one from before the chunk.
    """
    renewed = np.ones(len(chunk.mean), int) if chunk.renewed is None else chunk.renewed
    return np.append(0, renewed.cumsum())


def _blank(model: ConditionalGaussianModel, length: int, band: bool = False) -> Moments:
    mean = model.centre.new_full((length, len(model.spec.names)), torch.nan)
    shape = length, model.hidden, model.hidden
    of_modes = mean.new_zeros(shape, dtype=torch.float32) if band and model.recipe.modes else None
    return Moments(mean, torch.zeros_like(mean), of_modes)


def decode_chunks(
    model: ConditionalGaussianModel, chunks: Iterable[Chunk], whole: Moments, advance: Advance
) -> Moments:
    """Fill in the moments along a `whole` record, until any divergence."""
    for chunk in chunks:
        whole.fill(chunk.rows, part := decode_chunk(model, chunk))
        advance(len(chunk.mean))
        if not part.in_range():
            break
    return whole


def state_from(model: ConditionalGaussianModel, mean: np.ndarray, P: np.ndarray) -> Gaussian:
    """A stored state, if it fits the model."""
    blocks, size = model.blocks, model.known + model.latent
    sizes = blocks.latent, size // blocks.sites
    shapes = [(blocks.sites, q, (2 * blocks.reach + 1) * q) for q in sizes]
    if mean.shape != (size,) or P.shape not in shapes:
        raise ValueError("its state does not fit the model")
    return Gaussian(*(torch.tensor(array, device=model.centre.device) for array in (mean, P)))


class ExactFilter:
    """Takes a record in parts of any length, and gives the same estimates as for the whole.

    Without a `band`, it gives only the means, which takes less time.
    """

    def __init__(self, model: ConditionalGaussianModel, band: bool = True) -> None:
        self.model = model
        self.band = band
        self.filter = Filter(model)
        # While the covariance is held, so is the variance of every variable.
        self.held_variance: Tensor | None = None

    @property
    def state(self) -> Gaussian | None:
        return self.filter.state

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that a later process needs to go on."""
        moments = {} if self.state is None else self.state._asdict()
        if self.held_variance is not None:
            moments |= {"held_variance": self.held_variance, "rows": torch.tensor(self.filter.rows)}
        return {name: tensor.cpu().numpy() for name, tensor in moments.items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.filter.state = self.held_variance = None
        if "held_variance" in arrays:
            variance = arrays["held_variance"].reshape(len(self.model.spec.names))
            self.held_variance = torch.tensor(variance, device=self.model.centre.device)
            self.filter.rows = int(arrays["rows"])
        if "mean" in arrays:
            self.filter.state = state_from(self.model, arrays["mean"], arrays["covariance"])

    def update(
        self, given: np.ndarray, measured: Measurements | None, smooth: bool, advance: Advance
    ) -> Estimate:
        """Go on through `given` (T, observed then inputs), in which NaN marks a gap.

        Only a record that comes whole can be smoothed, and that takes the covariance of every row.
        Nothing is `measured` with an error here.
        """
        model, m = self.model, self.model.observed
        signals = model.standardised(given)
        self.filter.pieces = [] if smooth else None
        self.filter.every = 1 if smooth else model.covariance_every
        moments, by_reading = self._filter(signals, smooth, advance)
        if smooth and moments.in_range():
            filtered = moments.mean[:, m:].clone()
            decode_chunks(model, smoother_chunks(self.filter, signals), moments, advance)
            moments.mean[:, m:] = filtered.lerp(moments.mean[:, m:], self._smoother_share())
        return self._in_data_units(self._scaled(moments, smooth), given[:, :m], by_reading)

    def _smoother_share(self) -> Tensor | float:
        calibration = self.model.calibration
        if not isinstance(calibration, Calibration):
            return 1.0
        return torch.tensor(calibration.smoother_share, device=self.model.centre.device)

    def _scaled(self, moments: Moments, smooth: bool) -> Moments:
        """To the measured level of the noise."""
        for spread in moments[1:]:
            if spread is not None:
                spread *= self.model.climate.noise_gain
        return moments

    def _decoded(
        self, chunk: Chunk, before: Gaussian | None, dark: np.ndarray, band: bool
    ) -> Moments:
        if band and chunk.renewed is not None:
            found = self._with_held_variance(chunk)
        else:
            found = decode_chunk(self.model, chunk if band else chunk._replace(covariance=None))
        if self.filter.every > 1:
            self.held_variance = found.variance[-1].clone()
        return found

    def _with_held_variance(self, chunk: Chunk) -> Moments:
        """The decoder's Jacobian is taken only where the covariance was renewed."""
        assert chunk.renewed is not None
        assert self.held_variance is not None
        variances = [self.held_variance[None]]
        if chunk.renewed.any():
            renewals = Chunk(chunk.rows, chunk.mean[chunk.renewed], chunk.covariance)
            variances.append(decode_chunk(self.model, renewals).variance)
        mean = decode_chunk(self.model, chunk._replace(covariance=None)).mean
        return Moments(mean, torch.cat(variances)[_latest_renewal(chunk)[1:]])

    def _filter(
        self, signals: np.ndarray, smooth: bool, advance: Advance
    ) -> tuple[Moments, ByReading | None]:
        """The smoother will have its own band."""
        model, m = self.model, self.model.observed
        whole, before = _blank(model, len(signals), self.band), self.state
        expected = np.full((2, len(signals), m), np.nan)
        missing = np.isnan(signals[:, :m])
        for chunk in self.filter.chunks(signals, covariances=self.band):
            part = self._decoded(
                chunk, before, missing[chunk.rows].all(1), self.band and not smooth
            )
            whole.fill(chunk.rows, part)
            if self.band:
                expected[:, chunk.rows] = self._forecasts(chunk, before)
            if not part.in_range():
                break
            before = self.state
            advance(len(chunk.mean))
        if not self.band:
            return whole, None
        scale = model.units(slice(m))[1]
        innovation, sigma = scale * (signals[:, :m] - expected[0]), scale * np.sqrt(expected[1])
        none_aside = np.zeros((~missing).sum(), np.int8)
        return whole, ByReading(innovation[~missing], sigma[~missing], none_aside)

    @torch.no_grad()
    def _forecasts(self, chunk: Chunk, before: Gaussian | None) -> np.ndarray:
        """The mean and the variance of u₁ in the chunk's rows, each from the row before it."""
        model, m, blocks = self.model, self.model.observed, self.model.blocks
        if before is None:
            return torch.stack(model.climate.of_state())[:, None, :m].cpu().numpy()

        def of_sensors(covariance: Tensor) -> Tensor:
            if covariance.shape[-2] == blocks.latent:
                return covariance.new_zeros(len(covariance), m)
            return blocks.as_state(blocks.variances(covariance))[:, :m]

        assert chunk.covariance is not None
        z = torch.cat([before.mean[None], chunk.mean[:-1]])
        mean = z[:, :m] + model.recipe.dt * model.observed_rate(z)
        unsure = torch.cat([of_sensors(before.covariance[None]), of_sensors(chunk.covariance)])
        unsure = unsure[_latest_renewal(chunk)[:-1]]
        variance = self._innovation_variance + model.climate.noise_gain * unsure
        return torch.stack([mean, variance]).cpu().numpy()

    @cached_property
    def _innovation_variance(self) -> Tensor:
        """If it was never measured, the model's own, once the filter has settled at the climate."""
        model, climate = self.model, self.model.climate
        if not climate.innovation_variance.isnan().any():
            return model.layout.spread(climate.innovation_variance)
        centre, moving = climate.of_state()[0][None, : model.given], Filter(model)
        for _ in moving.chunks(centre.cpu().numpy().repeat(SETTLING_ROWS, 0)):
            pass
        assert moving.state is not None
        states = Gaussian(*(moment[None] for moment in moving.state))
        with torch.no_grad():
            own = Linearisation(model).innovation_variances(states, centre[:, model.observed :])
        return climate.noise_gain * torch.tensor(own[0]).to(centre)

    def _in_data_units(
        self, moments: Moments, observations: np.ndarray, by_reading: ByReading | None
    ) -> Estimate:
        model, m = self.model, self.model.observed
        sane = (moments.mean.abs() < DIVERGED).all(-1)
        values = model.unscaled(moments.mean)
        std = moments.variance.sqrt_().cpu().numpy() * model.variable_units()[1]
        present = ~np.isnan(observations)
        np.copyto(values[:, :m], observations, where=present)
        np.copyto(std[:, :m], 0.0, where=present)
        diverged_at = None if sane.all() else int((~sane).nonzero()[0])
        if diverged_at is not None:
            values[diverged_at:] = std[diverged_at:] = np.nan
        covariance = None if moments.covariance is None else moments.covariance.cpu().numpy()
        return Estimate(values, std, diverged_at, covariance, by_reading=by_reading)


@torch.no_grad()
def residual_band(model: ConditionalGaussianModel, observations: np.ndarray) -> np.ndarray | None:
    """The paper's standard deviation of the hidden variables, from the residual net."""
    std = model.residual_std(model.scaled(observations))
    hidden_scale = model.units(slice(model.given, None))[1]
    return None if std is None else std.clamp(min=0).cpu().numpy() * hidden_scale
