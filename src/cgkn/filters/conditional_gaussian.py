"""The paper's filter takes its fixed sensors as exact, and has a closed form between their gaps."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.backward import Linearised
from cgkn.filters.base import GaussianFilter
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate, Innovations
from cgkn.filters.recursion import Chunk, Piece, Recursion, keeping
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.parts.memory import carried_forward
from cgkn.models.steps import Gaussian, to_dense
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched


class Moments(NamedTuple):
    """The scaled mean of [u₁, u₂] and the filter's own variance are both (T, variables).

    If the hidden variables are modes, `covariance` is theirs.
    """

    mean: Tensor
    variance: Tensor
    covariance: Tensor | None = None

    def fill(self, rows: slice, part: "Moments") -> None:
        for whole, own in zip(self, part, strict=True):
            if whole is not None and own is not None:
                whole[rows] = own


class Held(NamedTuple):
    """While the covariance is held, so is the variance of every variable. The count of the steps
    that are done says when it is next renewed."""

    held_variance: np.ndarray
    steps_done: np.ndarray


def _latest_renewal(chunk: Chunk) -> np.ndarray:
    """Number the covariance that holds in the row before the chunk, and in each of its own.

    They count from 1, and 0 is the one from before the chunk.
    """
    renewed = np.ones(len(chunk.mean), int) if chunk.renewed is None else chunk.renewed
    return np.append(0, renewed.cumsum())


class ConditionalGaussianFilter(GaussianFilter):
    """This filter's belief is about z = [x, v], and is stored as `model.blocks` says."""

    model: ConditionalGaussianModel
    takes_errors = False

    def __init__(self, model: ConditionalGaussianModel, band: bool = True) -> None:
        super().__init__(model, band)
        self.recursion = Recursion(model)

    @property
    def affordable_rows(self) -> int:
        """Without a compiled drift, it bridges gaps in Python."""
        return 400 if self.recursion.compiled_drift is None else super().affordable_rows

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        model, signals = self.model, self.signals(observations, belief)
        held = belief.recall(Held(np.zeros(len(model.spec.names)), np.zeros((), int)))
        state = None if belief.is_first else self.state(belief)
        pieces = self.recursion.forward(
            signals, state, self.band, model.covariance_every, int(held.steps_done)
        )
        moments, innovations, last = self._follow(pieces, signals, held, self.band, advance)
        if last is not None:
            variance = moments.variance[-1].cpu().numpy().copy()
            belief = Belief(last.mean.cpu().numpy(), last.covariance.cpu().numpy(), belief.running)
            belief = belief.noting(Held(variance, held.steps_done + observations.length))
        return self._estimate(moments, observations)._replace(innovations=innovations), belief

    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        """It steps the covariance at every row."""
        model, signals = self.model, self.signals(observations)
        kept: list[Piece] = []
        pieces = keeping(self.recursion.forward(signals, covariances=self.band), kept)
        moments, innovations, _ = self._follow(pieces, signals, None, False, advance)
        filtered = model.unscaled(moments.mean)
        for chunk in self.recursion.smoothed(kept, signals) if self._in_range(moments) else ():
            moments.fill(chunk.rows, part := self._moments(chunk))
            advance(len(chunk.mean))
            if not self._in_range(part):
                break
        estimate = self._estimate(moments, observations)
        return estimate._replace(use="smoother", filtered=filtered, innovations=innovations)

    def signals(self, observations: Observations, belief: Belief = NO_BELIEF) -> np.ndarray:
        """Give the scaled series and inputs (T, given). A missing input keeps its last value."""
        model, m = self.model, self.model.observed
        signals = model.standardised(np.hstack([observations.series(m), observations.inputs]))
        before = 0.0 if belief.is_first else belief.mean[m : model.given]
        signals[:, m:] = carried_forward(signals[:, m:], before)
        return signals

    def _in_range(self, moments: Moments) -> bool:
        return bool((moments.mean.abs() < self.model.spec.constants.filter.divergence_limit).all())

    def _follow(
        self,
        pieces: Iterable[Piece],
        signals: np.ndarray,
        held: Held | None,
        variances: bool,
        advance: Advance,
    ) -> tuple[Moments, Innovations | None, Gaussian | None]:
        """Decode the pieces until any divergence. Also give the innovations and the last state."""
        model, m, length = self.model, self.model.observed, len(signals)
        mean = model.centre.new_full((length, len(model.spec.names)), torch.nan)
        whole = Moments(mean, torch.zeros_like(mean))
        if self.band and model.recipe.architecture.modes:
            shape = length, model.hidden, model.hidden
            whole = whole._replace(covariance=mean.new_zeros(shape, dtype=torch.float32))
        forecasts, last = np.full((2, length, m), np.nan), None
        variance = None if held is None else mean.new_tensor(held.held_variance)
        for rows, before, _, last, chunk in pieces:  # noqa: B007
            assert chunk is not None
            if variances and chunk.renewed is not None:
                part = self._with_held_variance(chunk, variance)
            else:
                part = self._moments(chunk if variances else chunk._replace(covariance=None))
            whole.fill(rows, part)
            variance = part.variance[-1]
            if self.band:
                forecasts[:, rows] = self._forecasts(chunk, before)
            if not self._in_range(part):
                break
            advance(len(chunk.mean))
        if not self.band:
            return whole, None, last
        scale, present = model.units(slice(m))[1], ~np.isnan(signals[:, :m])
        values, std = scale * (signals[:, :m] - forecasts[0]), scale * np.sqrt(forecasts[1])
        return whole, Innovations.all_used(values[present], std[present]), last

    @torch.no_grad()
    def _moments(self, chunk: Chunk) -> Moments:
        model, z, covariance, m = self.model, chunk.mean, chunk.covariance, self.model.observed
        variance, of_modes = z.new_zeros(len(z), m + model.hidden), None
        if covariance is None:
            return Moments(torch.cat([z[:, :m], model.read_out(z)], -1), variance)
        if model.recipe.architecture.modes:
            hidden, of_modes = model.hidden_covariance(z, covariance)
            variance[:, m:] = of_modes.diagonal(dim1=1, dim2=2)
        else:
            hidden, variance[:, m:] = model.hidden_moments(z, covariance)
        variance[:, :m] = self._sensor_variances(covariance)
        return Moments(torch.cat([z[:, :m], hidden], -1), variance.clamp_(min=0), of_modes)

    def _with_held_variance(self, chunk: Chunk, before: Tensor | None) -> Moments:
        """The decoder's Jacobian is taken only where the covariance was renewed."""
        assert chunk.renewed is not None
        assert before is not None
        variances = [before[None]]
        if chunk.renewed.any():
            renewals = Chunk(chunk.rows, chunk.mean[chunk.renewed], chunk.covariance)
            variances.append(self._moments(renewals).variance)
        mean = self._moments(chunk._replace(covariance=None)).mean
        return Moments(mean, torch.cat(variances)[_latest_renewal(chunk)[1:]])

    def _sensor_variances(self, covariances: Tensor) -> Tensor:
        blocks, m = self.model.blocks, self.model.observed
        if covariances.shape[-2] == blocks.latent:
            return covariances.new_zeros(len(covariances), m)
        return blocks.as_state(blocks.variances(covariances))[:, :m]

    def innovation_variance(self) -> Tensor:
        """Give that of each sensor (m,), one row after a complete one."""
        return self.model.layout.spread(self.model.climatology.innovation_variance)

    @torch.no_grad()
    def _forecasts(self, chunk: Chunk, before: Gaussian | None) -> np.ndarray:
        """Give the mean and the variance of u₁ in the chunk's rows, each from the row before it."""
        model, m = self.model, self.model.observed
        if before is None:
            return torch.stack(model.climatology.of_state())[:, None, :m].cpu().numpy()
        assert chunk.covariance is not None
        z = torch.cat([before.mean[None], chunk.mean[:-1]])
        mean = z[:, :m] + model.recipe.dynamics.dt * model.observed_rate(z)
        in_gaps = torch.cat(
            [*map(self._sensor_variances, (before.covariance[None], chunk.covariance))]
        )
        in_gaps = in_gaps[_latest_renewal(chunk)[:-1]]
        variance = self.innovation_variance() + model.climatology.inflation * in_gaps
        return torch.stack([mean, variance]).cpu().numpy()

    def _estimate(self, moments: Moments, observations: Observations) -> Estimate:
        """Inflate the moments to the measured level of the noise, and give them their units."""
        model, inflation = self.model, self.model.climatology.inflation
        mean = model.unscaled(moments.mean)
        std = moments.variance.mul_(inflation).sqrt_().cpu().numpy() * model.variable_units()[1]
        of_modes = None if moments.covariance is None else moments.covariance.mul_(inflation)
        estimate = Estimate(mean, std, None if of_modes is None else of_modes.cpu().numpy())
        estimate = estimate.with_exact(observations, model.observed)
        if self._in_range(moments):
            return estimate
        beyond = moments.mean.abs() >= model.spec.constants.filter.divergence_limit
        mean[beyond.cpu().numpy()] = np.nan
        return estimate.until_divergence()

    def state(self, belief: Belief) -> Gaussian:
        model, blocks, moments = self.model, self.model.blocks, belief[:2]
        sizes = blocks.latent, model.site_size
        shapes = [(blocks.sites, q, (2 * blocks.radius + 1) * q) for q in sizes]
        if belief.mean.shape != (model.known + model.latent,) or moments[1].shape not in shapes:
            raise ValueError("its state does not fit the model")
        return Gaussian(*(torch.tensor(array, device=model.centre.device) for array in moments))

    def _kept_pieces(self, signals: np.ndarray) -> list[Piece]:
        kept: list[Piece] = []
        for _ in keeping(self.recursion.forward(signals), kept):
            pass
        return kept

    def linearised(self, observations: Observations) -> Iterator[Linearised]:
        signals, inflation = self.signals(observations), self.model.climatology.inflation.item()
        for piece in self.recursion.linearised(self._kept_pieces(signals), signals):
            covariances, priors = inflation * piece.covariances, inflation * piece.priors
            yield piece._replace(covariances=covariances, priors=priors)

    @torch.no_grad()
    def _decoded(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        model = self.model
        by_site = torch.tensor(states, device=model.centre.device).unflatten(
            -1, (-1, model.site_size)
        )
        return model.unscaled(model.variables(model.decode(model.blocks.as_state(by_site))))

    def latent(self, observations: Observations, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        model, n, signals = self.model, self.model.latent, self.signals(observations)
        mean, covariance = np.empty((len(signals), n)), np.empty((len(signals), n, n))
        if smooth:
            chunks = self.recursion.smoothed(self._kept_pieces(signals), signals)
        else:
            chunks = (piece.chunk for piece in self.recursion.forward(signals) if piece.chunk)
        for chunk in chunks:
            z, P = chunk.at(slice(None))
            mean[chunk.rows] = z[:, model.known :].cpu().numpy()
            covariance[chunk.rows] = to_dense(model.blocks.latent_part(P), n).cpu().numpy()
        return mean, covariance

    @torch.no_grad()
    def coefficients(self, observations: Observations) -> list[np.ndarray]:
        """A gap takes the filter's estimate."""
        model, pieces = self.model, self.recursion.forward(self.signals(observations), None, False)
        x = torch.cat([piece.chunk.mean[:, : model.known] for piece in pieces if piece.chunk])
        f1, g1, f2, g2 = model.coefficients_in(x, torch.float64)
        factor = model.noise().factor()
        dense = f1, to_dense(g1, model.latent), f2, to_dense(g2, model.latent), factor @ factor.T
        return [array.cpu().numpy() for array in dense]
