"""Data assimilation: from observations to an estimate of every variable, with its uncertainty."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.filters.tracking import Measurements
from cgkn.inference.blackouts import Blackouts
from cgkn.inference.estimate import Estimate
from cgkn.inference.posterior import Chunk, Filter
from cgkn.inference.resumption import from_arrays, to_arrays
from cgkn.inference.smoothing import smoother_chunks
from cgkn.inference.tracking import Tracking
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.closed_loop import ClosedLoop
from cgkn.progress import progress_bar

# No estimate this far from zero, in the model's scaled units, means anything.
DIVERGED = 1e6


class Moments(NamedTuple):
    """The scaled mean of [u₁, u₂] and the model's own variance, both (T, variables)."""

    mean: Tensor
    variance: Tensor

    def in_range(self) -> bool:
        return bool((self.mean.abs() < DIVERGED).all())


@torch.no_grad()
def decode_chunk(model: ConditionalGaussianModel, chunk: Chunk) -> Moments:
    z, covariance, m, blocks = chunk.mean, chunk.covariance, model.observed, model.blocks
    variance = z.new_zeros(len(z), m + model.hidden)
    if covariance is None:
        return Moments(torch.cat([z[:, :m], model.read_out(z)], -1), variance)
    hidden, variance[:, m:] = model.hidden_moments(z, covariance)
    if covariance.shape[-2] > blocks.latent:
        variance[:, :m] = blocks.as_state(blocks.variances(covariance))[:, :m]
    return Moments(torch.cat([z[:, :m], hidden], -1), variance.clamp_(min=0))


def _blank(model: ConditionalGaussianModel, length: int) -> Moments:
    mean = model.centre.new_full((length, len(model.spec.names)), torch.nan)
    return Moments(mean, torch.zeros_like(mean))


def decode_chunks(
    model: ConditionalGaussianModel, chunks: Iterable[Chunk], length: int, progress: bool = False
) -> Moments:
    """The moments along a whole record, until any divergence."""
    whole = _blank(model, length)
    with progress_bar("assimilating", length, progress, unit="row") as bar:
        for chunk in chunks:
            whole.mean[chunk.rows], whole.variance[chunk.rows] = part = decode_chunk(model, chunk)
            bar.update(len(chunk.mean))
            if not part.in_range():
                break
    return whole


class Assimilation:
    """Takes a record in parts of any length, and gives the same estimates as for the whole.

    `band` is "calibrated", "covariance" for the model's own, or None to skip that work.
    """

    def __init__(self, model: ConditionalGaussianModel, band: str | None = "calibrated") -> None:
        self.model, self.band, self.rows = model, band, 0
        self.filter = Filter(model)
        self.blackouts = Blackouts(model)

    @property
    def state(self) -> Gaussian | None:
        return self.filter.state

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that a later process needs to go on."""
        return to_arrays(self.rows, self.filter, self.blackouts)

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        self.rows, self.filter, self.blackouts = from_arrays(self.model, arrays)

    def update(
        self,
        given: np.ndarray,
        smooth: bool = False,
        progress: bool = False,
        measured: Measurements | None = None,
    ) -> Estimate:
        """Go on through `given` (T, observed then inputs), in which NaN marks a gap.

        Only a record that comes whole can be smoothed. These models take their observations as
        exact, so nothing is `measured` with an error.
        """
        model, m, calibration = self.model, self.model.observed, self.model.calibration
        signals = model.standardised(given)
        calibrated = self.band == "calibrated"
        self.filter.pieces = [] if smooth else None
        (mean, variance), widened = filtered = self._filter(signals, smooth, progress)
        if smooth and filtered[0].in_range():
            chunks = smoother_chunks(self.filter, signals)
            smoothed, variance = decode_chunks(model, chunks, len(signals), progress)
            share = model.layout.spread(calibration.smoother_share)
            mean[:, :m], mean[:, m:] = smoothed[:, :m], mean[:, m:].lerp(smoothed[:, m:], share)
            variance = calibration.variance(variance, smoothed=True) if calibrated else variance
        for rows, factors in widened:
            variance[rows] *= factors
        return self._in_data_units(Moments(mean, variance), given[:, :m])

    def _filter(
        self, signals: np.ndarray, smooth: bool, progress: bool
    ) -> tuple[Moments, list[tuple[slice, Tensor]]]:
        """The filter's moments, and the factors by which blackouts widen some rows."""
        model = self.model
        whole = _blank(self.model, len(signals))
        widened = []
        dark = np.isnan(signals[:, : model.observed]).all(1)
        before = self.filter.state
        # The smoother has its own band, and needs the filter's only to judge blackouts by.
        band = None if smooth and not dark.any() else self.band
        with progress_bar("assimilating", len(signals), progress, unit="row") as bar:
            for chunk in self.filter.chunks(signals, covariances=self.band is not None):
                rows = chunk.rows
                part = decode_chunk(model, chunk if band else chunk._replace(covariance=None))
                whole.mean[rows], whole.variance[rows] = part
                if band == "calibrated":
                    whole.variance[rows] = variance = model.calibration.variance(part.variance)
                    if before is not None:
                        where = chunk, before, self.rows + rows.start, dark[rows]
                        factors = self.blackouts.factors(*where, variance)
                        widened += [] if factors is None else [(rows, factors)]
                if not part.in_range():
                    break
                before = self.filter.state
                bar.update(len(chunk.mean))
        self.rows += len(signals)
        return whole, widened

    def _in_data_units(self, moments: Moments, observations: np.ndarray) -> Estimate:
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
        return Estimate(values, std, diverged_at)


def start_assimilation(
    model: ConditionalGaussianModel, band: str | None = "calibrated"
) -> Assimilation | Tracking:
    return Tracking(model, band) if isinstance(model, ClosedLoop) else Assimilation(model, band)


def assimilate(
    model: ConditionalGaussianModel,
    given: np.ndarray,
    *,
    smooth: bool = False,
    band: str | None = "calibrated",
    progress: bool = False,
    measured: Measurements | None = None,
) -> Estimate:
    """Estimate every variable along one whole record; see `Assimilation`."""
    return start_assimilation(model, band).update(given, smooth, progress, measured)


@torch.no_grad()
def residual_band(model: ConditionalGaussianModel, observations: np.ndarray) -> np.ndarray | None:
    """The paper's standard deviation of the hidden variables, from the residual net."""
    std = model.residual_std(model.scaled(observations))
    hidden_scale = model.units(slice(model.given, None))[1]
    return None if std is None else std.clamp(min=0).cpu().numpy() * hidden_scale
