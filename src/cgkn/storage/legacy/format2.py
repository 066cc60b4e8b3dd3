"""Models from files of formats 1 and 2 keep the band of their release.

`Format2Calibration` describes all its corrections but one, which is for an outage: a run of rows in
which nothing at all is observed. With s the standard deviation of a calibrated ensemble forecast
from the last row that had an observation, the filter's variance is multiplied by

    in the outage:        factor = max(1, max(s so far)² / variance)
    j rows after its end: factor = (its last factor) ^ exp(−j / horizon)

The constants here are part of those formats.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.calibration.band import Calibration
from cgkn.calibration.outputs import Outputs
from cgkn.filters.base import Filter
from cgkn.filters.conditional_gaussian import ConditionalGaussianFilter
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate
from cgkn.filters.forecasts import Ensemble
from cgkn.filters.linearisation import Linearisation
from cgkn.models.base import ConditionalGaussianModel, Spec
from cgkn.models.steps import Gaussian
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched

MOST_LEADS, MEMBERS, FADING_HORIZONS, SETTLING_ROWS = 360, 100, 5, 50
# For this many rows the linearisation is trusted alone, so scattered gaps cost no ensembles.
TRUSTED_ROWS = 3


@dataclass(frozen=True)
class Format2Calibration(Calibration):
    """The first three are in the model's scaled units, and pooled over the sites of a ring.

    gain, floor   (2, hidden): variance = gain × own + floor, for the filter and the smoother
    lead_factor   (leads, variables): the forecast's error over the ensemble's spread
    cells         (3, cells): a further gain, usual spread and floor for each cell of any modes
    """

    gain: np.ndarray
    floor: np.ndarray
    lead_factor: np.ndarray
    cells: np.ndarray
    smoother_share: np.ndarray

    def adapted(self, method: Filter) -> Filter:
        assert isinstance(method, ConditionalGaussianFilter)
        return Format2Filter(method.model, method.band, self)

    def variance(self, estimate: Estimate, outputs: Outputs) -> np.ndarray:
        """A cell's gain is small beside a sensor, so it applies only within the usual spread."""
        direct = estimate.std[:, outputs.direct] ** 2
        if (basis := outputs.basis) is None:
            return direct
        gain, usual, floor = self.cells[:, outputs.cells]
        spread = basis.spread(estimate.std[:, outputs.observed :])
        within = np.minimum(spread, usual)
        cells = floor + gain * within + np.maximum(gain, 1) * (spread - within)
        return np.hstack([direct, cells * basis.scale**2])

    def on_ring(self, sites: int) -> "Format2Calibration":
        return replace(self, smoother_share=np.resize(self.smoother_share, sites))

    def fits(self, spec: Spec) -> bool:
        m, hidden = (len(names) // spec.layout.sites for names in (spec.observed, spec.hidden))
        cells, leads = len(Outputs.of(spec).cells), max(1, len(self.lead_factor))
        shapes = (2, hidden), (2, hidden), (leads, m + hidden), (3, cells), (len(spec.hidden),)
        return tuple(array.shape for array in vars(self).values()) == shapes


class Outage(NamedTuple):
    """It follows the row with that number, which had that state. It has the scaled inputs of its
    first rows, and its latest factor."""

    blackout_row: np.ndarray
    blackout_mean: np.ndarray
    blackout_covariance: np.ndarray
    blackout_inputs: np.ndarray
    blackout_factor: np.ndarray


def _stretches(unobserved: np.ndarray, is_first: bool) -> Iterator[tuple[slice, bool]]:
    """Cut the rows at each outage that is long or touches either end, and say which those are."""
    unobserved = unobserved.copy()
    unobserved[:is_first] = False
    spans = np.flatnonzero(np.diff(unobserved, prepend=False, append=False)).reshape(-1, 2)
    first, stop = spans.T
    followed = spans[(stop - first > TRUSTED_ROWS) | (first == 0) | (stop == len(unobserved))]
    for first, stop in pairwise(np.unique([0, *followed.ravel(), len(unobserved)])):
        yield slice(first, stop), first in followed[:, 0]


class Format2Filter(ConditionalGaussianFilter):
    """The standard deviations of its estimates are calibrated already."""

    def __init__(
        self, model: ConditionalGaussianModel, band: bool, calibration: Format2Calibration
    ) -> None:
        super().__init__(model, band)
        self.calibration, self._units = calibration, model.variable_units()[1]

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        if not (self.band and observations.length):
            return super().filter(observations, belief, advance)
        estimate, factors, belief = self._with_factors(observations, belief, advance)
        return estimate._replace(std=np.sqrt(factors * self._calibrated(estimate))), belief

    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        """Outages are judged by the filter's band."""
        estimate = super().smooth(observations, advance)
        factors = self._with_factors(observations, NO_BELIEF, unwatched)[1]
        return estimate._replace(std=np.sqrt(factors * self._calibrated(estimate)))

    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        for lead, found in enumerate(super().forecast(beliefs, inputs, members, seed)):
            yield found._replace(std=found.std * self._lead_factor(lead))

    def innovation_variance(self) -> Tensor:
        return self._settled_innovation_variance

    @cached_property
    @torch.no_grad()
    def _settled_innovation_variance(self) -> Tensor:
        """It was never measured, so it is the model's own, once the filter has settled."""
        model = self.model
        centre = model.climatology.of_state()[0][None, : model.given]
        *_, last = self.recursion.forward(centre.cpu().numpy().repeat(SETTLING_ROWS, 0))
        states = Gaussian(*(moment[None] for moment in last.after))
        own = Linearisation(model).innovation_variances(states, centre[:, model.observed :])
        return model.climatology.inflation * torch.tensor(own[0]).to(centre)

    def _at_every_site(self, pooled: np.ndarray) -> np.ndarray:
        return self.model.layout.spread(torch.tensor(pooled)).numpy()

    def _lead_factor(self, lead: int) -> np.ndarray:
        factors = self.calibration.lead_factor
        return self._at_every_site(factors[min(lead, len(factors) - 1)])

    def _calibrated(self, estimate: Estimate) -> np.ndarray:
        m, use, variance = self.model.observed, int(estimate.use == "smoother"), estimate.std**2
        gain, floor = (
            self._at_every_site(a[use]) for a in (self.calibration.gain, self.calibration.floor)
        )
        own = variance[:, m:] / self.model.climatology.inflation.item()
        variance[:, m:] = gain * own + floor * self._units[m:] ** 2
        return variance

    def _with_factors(
        self, observations: Observations, belief: Belief, advance: Advance
    ) -> tuple[Estimate, np.ndarray, Belief]:
        """Also give the factors (T, variables) on the calibrated variance."""
        running, m, length = dict(belief.running), self.model.observed, observations.length
        horizon, done = self.model.recipe.scoring.horizon, int(running.get("rows", 0))
        powers = np.exp(-np.arange(1, FADING_HORIZONS * horizon) / horizon)[:, None]
        factors = np.ones((length + len(powers), len(self._units)))
        fading = running.get("fading", factors[:0])
        factors[: len(fading)] = fading
        ongoing = [running.pop(name) for name in Outage._fields if name in running]
        outage, belief, parts = (
            Outage(*ongoing) if ongoing else None,
            belief._replace(running=running),
            [],
        )

        for rows, followed in _stretches(observations.counts() == 0, belief.is_first):
            own, before = observations.during(rows), belief
            part, belief = super().filter(own, before, advance)
            parts.append(part)
            if followed:
                inputs = self.signals(own, before)[:, m:]
                outage = outage or Outage(
                    np.array(done + rows.start - 1), *before[:2], inputs[:0], factors[0]
                )
                leads = done + np.arange(rows.start, rows.stop) - outage.blackout_row
                outage = outage._replace(
                    blackout_inputs=np.vstack([outage.blackout_inputs, inputs])[:MOST_LEADS]
                )
                during = self._least_variance(outage, leads) / self._calibrated(part).clip(
                    min=1e-30
                )
                factors[rows] = np.maximum(factors[rows], during)
                outage = outage._replace(blackout_factor=during[-1].clip(min=1))
            elif outage:
                after = slice(rows.start, rows.start + len(powers))
                factors[after], outage = (
                    np.maximum(factors[after], outage.blackout_factor**powers),
                    None,
                )
        later = {"rows": np.array(done + length), "fading": factors[length:]}
        belief = belief._replace(running={**belief.running, **later})
        return Estimate.joined(parts), factors[:length], belief.noting(outage) if outage else belief

    def _least_variance(self, outage: Outage, leads: np.ndarray) -> np.ndarray:
        """Give max(s so far)² at those `leads` of an outage, which count from 1."""
        start = self.state(Belief(outage.blackout_mean, outage.blackout_covariance))
        if leads[-1] <= TRUSTED_ROWS or not all(moment.isfinite().all() for moment in start):
            return np.zeros((len(leads), len(self._units)))
        starts = Gaussian(start.mean[None], start.covariance[None])
        ensemble = Ensemble(self.model, starts, MEMBERS, int(outage.blackout_row))
        spreads = [
            ensemble.step(inputs[None]).spread[0].cpu().numpy() * self._lead_factor(lead)
            for lead, inputs in enumerate(torch.tensor(outage.blackout_inputs).to(start.mean))
        ]
        largest = np.maximum.accumulate(spreads)[np.minimum(leads, MOST_LEADS) - 1] * self._units
        return largest**2 * (leads > TRUSTED_ROWS)[:, None]
