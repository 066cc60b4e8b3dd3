"""The band of models from files of formats 1 and 2, which keep the corrections of their release.

`Format2Calibration` describes all but one, which is for a blackout: a run of rows in which nothing
at all is observed.

A linearised model can grow far too sure of a wrong path. So with s the standard deviation of a
calibrated ensemble forecast from the last row that had an observation, the filter's variance is
multiplied by

    in the blackout:      factor = max(1, max(s so far)² / variance)
    j rows after its end: factor = (its last factor) ^ exp(−j / horizon)

The second fades while the filter finds the path again.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian
from cgkn.inference.ensembles import Ensemble
from cgkn.inference.exact import ExactFilter, Moments, decode_chunk, state_from
from cgkn.inference.posterior import Chunk
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.calibration import Format2Calibration

MOST_LEADS = 360
MEMBERS = 100
# For this many rows the linearisation is trusted alone, so scattered gaps cost no ensembles.
TRUSTED_ROWS = 3
FADING_HORIZONS = 5


def _stored(model: ConditionalGaussianModel, name: str) -> Tensor:
    """One of the calibration's arrays, for every site."""
    array = getattr(model.calibration, name)
    return model.layout.spread(torch.tensor(array, device=model.centre.device))


def lead_factors(model: ConditionalGaussianModel, leads: int) -> Tensor:
    """On the spread of an ensemble: (leads, variables)."""
    factors = _stored(model, "lead_factor")
    return factors[torch.arange(leads).clamp(max=len(factors) - 1)]


def cell_variance(
    calibration: Format2Calibration, basis: Basis, cells: np.ndarray, std: np.ndarray
) -> np.ndarray:
    """Of the `cells` that make up that `basis`, from the modes' calibrated `std` (T, modes).

    The gain is small beside a sensor, so it does not apply to a spread beyond the usual one.
    """
    gain, usual, floor = calibration.cells[:, cells]
    spread = basis.spread(std)
    within = np.minimum(spread, usual)
    return (floor + gain * within + np.maximum(gain, 1) * (spread - within)) * basis.scale**2


@dataclass
class Blackout:
    """One that follows row number `row`, whose state was `start`.

    `inputs` are those of its first rows, up to `MOST_LEADS`, and `factor` is its latest.
    """

    row: int
    start: Gaussian
    inputs: Tensor
    factor: Tensor
    _ensemble: Ensemble | None = None
    _largest: list[Tensor] = field(default_factory=list)

    def least_std(self, model: ConditionalGaussianModel, leads: range) -> Tensor:
        """max(s so far) at each of the `leads`, which count from 1: (leads, variables)."""
        if self._ensemble is None:
            starts = Gaussian(self.start.mean[None], self.start.covariance[None])
            self._ensemble = Ensemble(model, starts, MEMBERS, seed=self.row)
        factors = lead_factors(model, len(self.inputs))
        for inputs in self.inputs[len(self._largest) :]:
            std = self._ensemble.step(inputs[None]).spread[0] * factors[len(self._largest)]
            self._largest.append(std.maximum(self._largest[-1]) if self._largest else std)
        return torch.stack([self._largest[min(lead, MOST_LEADS) - 1] for lead in leads])


class Blackouts:
    """Follows the filter. `ongoing` and the factors `fading` over the next rows carry on."""

    def __init__(self, model: ConditionalGaussianModel) -> None:
        self.model = model
        self.ongoing: Blackout | None = None
        self.fading = model.centre.new_ones(0, len(model.spec.names))

    def factors(
        self, chunk: Chunk, before: Gaussian, row: int, dark: np.ndarray, variance: Tensor
    ) -> Tensor | None:
        """The factors on the chunk's `variance` (T, variables), or None if they are all 1.

        The chunk begins at row number `row`, after the state `before`. `dark` marks its blackouts.
        """
        if not (dark.any() or self.ongoing or len(self.fading)):
            return None
        length, horizon = len(dark), self.model.recipe.horizon
        powers = torch.exp(-torch.arange(1, FADING_HORIZONS * horizon).to(variance) / horizon)
        factors = variance.new_ones(length + len(powers), variance.shape[1])
        factors[: len(self.fading)] = self.fading

        for first, stop in self._worth_following(dark):
            if first or self.ongoing is None:
                start = chunk.at(first - 1) if first else before
                no_inputs = chunk.mean[:0, self.model.observed : self.model.given]
                self.ongoing = Blackout(
                    row + first - 1, start, no_inputs, torch.ones_like(factors[0])
                )
            if stop > first:
                during = self._during(
                    self.ongoing, row + first, chunk.mean[first:stop], variance[first:stop]
                )
                factors[first:stop].clamp_(min=during)
            if stop < length:
                factors[stop : stop + len(powers)].clamp_(
                    min=self.ongoing.factor ** powers[:, None]
                )
                self.ongoing = None
        self.fading = factors[length:] if (factors[length:] > 1).any() else factors[:0]
        return factors[:length]

    def _worth_following(self, dark: np.ndarray) -> list[list[int]]:
        """The first and stop rows of blackouts that are long, or go beyond either end."""
        spans = np.flatnonzero(np.diff(dark, prepend=False, append=False)).reshape(-1, 2)
        first, stop = spans.T
        followed = (stop - first > TRUSTED_ROWS) | (first == 0) | (stop == len(dark))
        just_ended = [[0, 0]] if self.ongoing and not dark[0] else []
        return just_ended + spans[followed].tolist()

    def _during(self, blackout: Blackout, row: int, means: Tensor, variance: Tensor) -> Tensor:
        """The factors of the blackout's next rows, which begin at row number `row`."""
        inputs = means[:, self.model.observed : self.model.given]
        blackout.inputs = torch.cat([blackout.inputs, inputs])[:MOST_LEADS]
        leads = range(row - blackout.row, row - blackout.row + len(means))
        factors = torch.ones_like(variance)
        doubted = range(max(leads.start, TRUSTED_ROWS + 1), leads.stop)
        if doubted and all(moment.isfinite().all() for moment in blackout.start):
            least = blackout.least_std(self.model, doubted) ** 2
            own = variance[-len(doubted) :]
            factors[-len(doubted) :] = (least / own.clamp(min=1e-30)).clamp(min=1)
        blackout.factor = factors[-1]
        return factors


class Format2Filter(ExactFilter):
    """The standard deviations of its estimates are calibrated already."""

    def __init__(self, model: ConditionalGaussianModel, band: bool = True) -> None:
        super().__init__(model, band)
        self.blackouts = Blackouts(model)
        self.rows = 0
        self._widened: list[tuple[slice, Tensor]] = []

    def to_arrays(self) -> dict[str, np.ndarray]:
        tensors = {"rows": torch.tensor(self.rows), "fading": self.blackouts.fading}
        if blackout := self.blackouts.ongoing:
            parts = {"row": torch.tensor(blackout.row), "inputs": blackout.inputs}
            parts |= {"factor": blackout.factor, **blackout.start._asdict()}
            tensors |= {f"blackout_{name}": part for name, part in parts.items()}
        return super().to_arrays() | {name: one.cpu().numpy() for name, one in tensors.items()}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        def tensor(name: str) -> Tensor:
            return torch.tensor(arrays[name], device=self.model.centre.device)

        super().restore(arrays)
        self.rows, self.blackouts = int(arrays["rows"]), Blackouts(self.model)
        self.blackouts.fading = tensor("fading")
        if "blackout_row" in arrays:
            start = state_from(self.model, arrays["blackout_mean"], arrays["blackout_covariance"])
            rest = start, tensor("blackout_inputs"), tensor("blackout_factor")
            self.blackouts.ongoing = Blackout(int(arrays["blackout_row"]), *rest)

    def _smoother_share(self) -> Tensor:
        return _stored(self.model, "share")

    def _calibrated(self, own: Tensor, smooth: bool) -> Tensor:
        gain, floor = (_stored(self.model, name)[int(smooth)] for name in ("gain", "floor"))
        observed, hidden = own.tensor_split([self.model.observed], -1)
        return torch.cat([self.model.climate.noise_gain * observed, gain * hidden + floor], -1)

    def _decoded(
        self, chunk: Chunk, before: Gaussian | None, dark: np.ndarray, band: bool
    ) -> Moments:
        """Blackouts are judged by the filter's band, even if the smoother's is to be shown."""
        part = decode_chunk(self.model, chunk if self.band else chunk._replace(covariance=None))
        if self.band and before is not None:
            variance = self._calibrated(part.variance, smooth=False)
            factors = self.blackouts.factors(chunk, before, self.rows, dark, variance)
            self._widened += [] if factors is None else [(chunk.rows, factors)]
        self.rows += len(chunk.mean)
        return part

    def _scaled(self, moments: Moments, smooth: bool) -> Moments:
        variance = self._calibrated(moments.variance, smooth)
        while self._widened:
            rows, factors = self._widened.pop()
            variance[rows] *= factors
        return Moments(moments.mean, variance)
