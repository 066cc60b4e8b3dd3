"""Every filter offers the same methods, so no code above it asks which kind of model it has."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
import torch

from cgkn.filters.backward import BackwardPass, Linearised, normal_draws
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate
from cgkn.filters.forecasts import ensemble_forecast, ensemble_leads
from cgkn.models.base import StochasticModel
from cgkn.models.steps import Gaussian
from cgkn.observations.places import Places
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched


class Filter(ABC):
    """A filter combines a `model`'s dynamics with observations. It keeps no state of its own.

    Without a `band` it gives only the means, which takes less time. A filter that `takes_errors`
    uses those that are stated; any other has learned its sensors' noise. Quality control filters up
    to `longest_look` rows on trial, and loses that work if one has an implausible observation.
    """

    takes_errors: ClassVar[bool]
    longest_look = 16384

    def __init__(self, model: StochasticModel, band: bool = True) -> None:
        self.model, self.band = model, band

    @property
    def affordable_rows(self) -> int:
        """It filters about this many rows with gaps in a moment."""
        return 3000

    @property
    def spin_up(self) -> int:
        """It may need all its sensors in this many first rows, to find the state at all."""
        return 0

    def for_cells(self) -> "Filter":
        """Give a filter whose estimates serve only for each cell's band, and may be smaller."""
        return self

    def with_places(self, places: Places, observations: Observations) -> "Filter":
        """Give a filter for those `observations` that estimates the `places` too, if it can."""
        return self

    @abstractmethod
    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        """Estimate each step from the observations up to it, and give the belief after the last.

        A record that comes in parts gets the same estimates as one that comes whole.
        """

    @abstractmethod
    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        """Estimate each step from all the observations. This `advance`s through the rows twice."""

    @abstractmethod
    def sample(
        self, observations: Observations, members: int, seed: int, smooth: bool = False
    ) -> np.ndarray:
        """Draw the model's variables (members, T, ·) from the filter's law, before calibration.

        The draws are joint over the variables and, with `smooth`, over the time steps too.
        """

    @abstractmethod
    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        """Give an estimate for each lead, with a row for each of the `beliefs`.

        `inputs` (leads, beliefs, ·) are those of the steps to come.
        """

    @abstractmethod
    def sample_forecast(
        self, belief: Belief, inputs: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        """Draw whole paths (members, leads, ·) of the forecast, under `inputs` (leads, ·)."""

    @abstractmethod
    def check(self, belief: Belief) -> None:
        """Raise ValueError if the belief is of another model."""

    @abstractmethod
    def latent(self, observations: Observations, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean (T, n) and the covariance (T, n, n) of v."""

    @abstractmethod
    def coefficients(self, observations: Observations) -> list[np.ndarray]:
        """Give f₁, g₁, f₂ and g₂ at each step as dense arrays, and the covariance of [du₁, dv]."""


class GaussianFilter(Filter):
    """Such a filter carries a mean and a covariance, from which it samples and forecasts."""

    def check(self, belief: Belief) -> None:
        self.state(belief)

    def sample(
        self, observations: Observations, members: int, seed: int, smooth: bool = False
    ) -> np.ndarray:
        model, rng, backward = self.model, np.random.default_rng(seed), BackwardPass()
        samples = np.empty((observations.length, members, len(model.spec.names)))
        for piece in self.linearised(observations):
            if smooth:
                draws = backward.sample(piece, piece.gains(), members, rng)
            else:
                draws = piece.means[:, None] + normal_draws(piece.covariances, members, rng)
            samples[piece.rows] = self._decoded(draws, rng)
        series = observations.series(model.observed)[:, None]
        np.copyto(samples[..., : model.observed], series, where=~np.isnan(series))
        return samples.swapaxes(0, 1)

    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        return ensemble_forecast(self.model, self._starts(beliefs), inputs, members, seed)

    def sample_forecast(
        self, belief: Belief, inputs: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        leads = ensemble_leads(self.model, self._starts([belief]), inputs[:, None], members, seed)
        paths = torch.stack([lead.forecast + lead.departures[0] for lead in leads], 1)
        return self.model.unscaled(paths)

    def _starts(self, beliefs: Sequence[Belief]) -> Gaussian:
        model, states = self.model, [*map(self.state, beliefs)]
        covariances = [model.blocks.resized(P, model.site_size).double() for _, P in states]
        return Gaussian(torch.stack([mean for mean, _ in states]), torch.stack(covariances))

    @abstractmethod
    def state(self, belief: Belief) -> Gaussian:
        """Give the law of the model's state z. A belief of another model raises ValueError."""

    @abstractmethod
    def linearised(self, observations: Observations) -> Iterator[Linearised]:
        """Give the filter's states as a dense linear model, from the last row to the first."""

    @abstractmethod
    def _decoded(self, states: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn states (T, members, k) as `linearised` has them into the model's variables."""
