"""A localised ensemble Kalman filter follows a local model through observations of any kind.

A row steps the members, adds the model's noise, assimilates the observations one by one
(`cgkn._kernels.localised`), and gives back a share of the spread that they took. That inflation is
the relaxation to prior spread of Whitaker and Hamill (2012), which acts only near observations.

The smoother has a fixed lag: observations also correct the members of the last `horizon` rows.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from cgkn._kernels import localised
from cgkn._kernels.extended import Adaptation
from cgkn._kernels.localised import Located, Taper
from cgkn.filters.base import Filter
from cgkn.filters.estimate import NO_BELIEF, Belief, Diagnostics, Estimate, Innovations
from cgkn.filters.sums import Slots, Sums, without_slots
from cgkn.models.local import LocalModel
from cgkn.models.parts.grid import Grid
from cgkn.models.parts.memory import carried_forward
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched

# Filtering so many sites far outweighs a call's own set-up.
_SITES_A_LOOK = 1000


def gaussian_taper(grid: Grid, radius: int, radii: float) -> Taper:
    """Give ρ = exp(−d² / 2 radius²), for distances d in cells, out to so many `radii`.

    A radius of 0 stands for none.
    """
    parts, width = [], radius or np.inf
    for size, wraps in zip(*grid, strict=True):
        reach = int(min(radii * width, size // 2 if wraps else size - 1))
        offsets = np.arange(-reach, reach + 1)[: size if wraps else None]
        places = np.arange(size)[:, None] + offsets
        inside = wraps | ((places >= 0) & (places < size))
        parts += [places % size, np.exp(-((offsets / width) ** 2) / 2) * inside]
    rows, row_weights, columns, column_weights = parts
    return Taper(rows, row_weights, columns, column_weights, np.exp(-(radii**2) / 2))


class Members(NamedTuple):
    """A belief has the scaled `members` (cells, members), the scaled `last_inputs`, and the count
    of the `rows_taken` (1,), which seeds each row's noise."""

    members: np.ndarray
    last_inputs: np.ndarray
    rows_taken: np.ndarray


def _spread(members: np.ndarray) -> np.ndarray:
    return members.std(-1, ddof=1)


class Cycling:
    """It takes a filter through one record, in place, and keeps its diagnostics."""

    def __init__(
        self, method: "EnsembleFilter", observations: Observations, belief: Belief, lag: int
    ) -> None:
        self.method, self.model, self.lag = method, method.model, lag
        self.constants = self.model.spec.constants.extended
        self.state, self.adapted = belief.recall(method.first), belief.recall(method.unadapted)
        self.sums, members = Sums(observations, belief), self.state.members
        self.given, self.starts = method.located(observations, self.sums), observations.starts()
        # The members' sums over time are filtered as if they were further fields.
        self.summed = np.zeros((self.sums.count, *members.shape), np.float32)
        before = belief.running.get("member_sums", self.summed[:0])
        self.summed[: len(before)] = before
        centre, scale = self.model.units(slice(self.model.given))
        self.inputs = carried_forward(
            (observations.inputs - centre) / scale, self.state.last_inputs
        )
        self.by_row = np.zeros((2, observations.length))
        self.by_observation = np.empty((2, len(observations.values)))
        self._work = np.empty((2, self.state.members.shape[1]), np.float32)

    def rows(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give each row's filtered mean, and its members once `lag` rows have followed."""
        members, last_inputs, taken = self.state
        slots, length = self.lag + 1, len(self.inputs)
        window = np.zeros((slots, 1 + self.sums.count, *members.shape), np.float32)
        filtered = np.zeros((slots, len(members)), np.float32)
        for row in range(length + self.lag):
            if row < length:
                rng, present = np.random.default_rng(taken), window[row % slots]
                if self.sums.count:
                    last = np.concatenate([members[None], self.summed])
                    present[:] = np.tensordot(self.sums.transition(row), last, 1)
                present[0] = self.method.stepped(members, last_inputs, rng) if taken[0] else members
                self._analyse(row, window, rng)
                members[:], self.summed[:], last_inputs[:] = (
                    present[0],
                    present[1:],
                    self.inputs[row],
                )
                filtered[row % slots] = members.mean(1)
                taken += 1
            if row >= self.lag:
                yield filtered[(row + 1) % slots], window[(row + 1) % slots, 0]

    def _analyse(self, row: int, window: np.ndarray, rng: np.random.Generator) -> None:
        own = self.given, self.starts[row], self.starts[row + 1], self.adapted
        if self.starts[row] == self.starts[row + 1]:
            return
        slots, *_, count = window.shape
        window = window.reshape(slots, -1, self.model.grid.sites, count)
        present, taper = window[row % slots], self.method.taper
        sums = np.zeros((self.model.grid.sites, 3))
        found = self.constants.largest_square, self.by_observation, sums, self._work[0]
        localised.innovations(*own, present, taper, *found)
        if (shares := self._additive_inflation(*sums.T)).any():
            samples = self.method.climatological_anomalies.reshape(-1, *present.shape[1:])
            present[: len(samples)] += (
                np.sqrt(shares)[:, None] * samples[..., rng.permutation(count)]
            )
            self.by_row[1, row] = 1

        before = _spread(present)
        lag_weights = 1 - (row - np.arange(slots)) % slots / slots
        self.by_row[0, row] = localised.analyse(
            *own, window, row % slots, lag_weights, taper, self.constants, *self._work
        )
        lost = before / np.maximum(_spread(present), 1e-12) - 1
        growth = self.model.recipe.filter.inflation * lost.clip(min=0)
        present += growth[..., None] * (present - present.mean(-1, keepdims=True))

    def _additive_inflation(
        self, weights: np.ndarray, squares: np.ndarray, excess: np.ndarray
    ) -> np.ndarray:
        """Where the innovations nearby show that the filter has diverged, give the share of the
        climatological covariance that would explain them. Each site has its cumulative sum."""
        constants, sums = self.constants, self.adapted.divergence
        counted = np.minimum(1, constants.most_counted / (weights + 1e-300))
        sums[:] = (sums + counted * (squares - constants.usual_square * weights)).clip(min=0)
        if sums.max() <= constants.alarm:
            return np.zeros(1)
        # The share fades out round the alarm, since an edge would become a front in the members.
        nearness = (2 * sums / constants.alarm - 1).clip(0, 1)
        np.minimum(sums, constants.alarm / 2, out=sums)
        return nearness * (excess / np.maximum(weights, 1)).clip(0, 1)


class EnsembleFilter(Filter):
    """This filter's belief has the members' mean, and the members in place of a covariance."""

    model: LocalModel
    takes_errors = True

    def __init__(self, model: LocalModel, band: bool = True) -> None:
        super().__init__(model, band)
        radii = model.spec.constants.localisation.taper_radii
        self.taper = gaussian_taper(model.grid, model.recipe.filter.localisation_radius, radii)
        self.longest_look = max(1, _SITES_A_LOOK // model.grid.sites)
        self.centre, self.scale = model.variable_units()
        samples = np.ascontiguousarray(model.samples.cpu().numpy().T)
        self.climatological_anomalies = samples - samples.mean(1, keepdims=True)
        self.first = Members(samples, np.zeros(model.given), np.zeros(1, np.int64))
        constants, fields = model.spec.constants.extended, model.hidden // model.grid.sites
        self.unadapted = Adaptation(
            np.zeros(model.grid.sites),
            np.full(fields, constants.first_error**2),
            np.full(fields, constants.first_evidence),
        )

    @property
    def affordable_rows(self) -> int:
        return self.model.spec.affordable_rows

    def located(self, observations: Observations, sums: Sums) -> Located:
        """Scale the observations. None is trusted so far that the ensemble would collapse."""
        sensors, unstated = observations.sensors, np.isnan(observations.errors)
        (columns, weights, _), scale = observations.own_operators, self.scale[sensors]
        fields, sites = np.divmod(sensors, self.model.grid.sites)
        stated = np.nan_to_num(observations.errors / scale) ** 2
        scaled = weights * (self.scale[columns] / scale[:, None])
        return Located(
            sites,
            *sums.stencils(columns, scaled, len(self.scale)),
            (observations.values - (weights * self.centre[columns]).sum(1)) / scale,
            stated + self.model.spec.constants.extended.representation_share,
            np.where(unstated, fields, -1),
        )

    @torch.no_grad()
    def stepped(
        self, members: np.ndarray, inputs: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Take `members` (cells, ·) to the next row, with noise that leaves their mean as it is."""
        residuals, count = self.model.residuals, members.shape[1]
        size = self.model.recipe.filter.model_noise / len(residuals) ** 0.5
        mixing = size * rng.standard_normal((count, len(residuals)))
        states, forcing, mixing_ = (
            torch.tensor(array).to(residuals)
            for array in (members.T, inputs, mixing - mixing.mean(0))
        )
        later = self.model.step(states, forcing.expand(count, -1)) + mixing_ @ residuals
        return np.asarray(later.cpu().numpy().T)

    def _estimate(
        self, observations: Observations, belief: Belief, lag: int, advance: Advance
    ) -> tuple[Estimate, Belief]:
        cycling, shape = (
            Cycling(self, observations, belief, lag),
            (observations.length, len(self.scale)),
        )
        mean, std = np.zeros((2, *shape), np.float32)
        filtered = np.empty(shape, np.float32) if lag else None
        for row, (as_filtered, members) in enumerate(cycling.rows()):
            mean[row] = self.centre + self.scale * members.mean(1)
            std[row] = self.scale * _spread(members) if self.band else 0
            if filtered is not None:
                filtered[row] = self.centre + self.scale * as_filtered
            advance(2 if lag else 1)

        units = self.scale[observations.sensors]
        values, variances = cycling.by_observation
        log_units = np.bincount(observations.steps, np.log(units), observations.length)
        estimate = Estimate(
            mean,
            std,
            use="smoother" if lag else "filter",
            diagnostics=Diagnostics(cycling.by_row[0] - log_units, cycling.by_row[1] > 0),
            filtered=filtered,
            innovations=Innovations.all_used(units * values, units * np.sqrt(variances)),
            errors=self.scale[:: self.model.grid.sites] * np.sqrt(cycling.adapted.error_variances),
        )
        after = belief._replace(mean=cycling.state.members.mean(1))
        after = cycling.sums.noted(after.noting(cycling.state).noting(cycling.adapted))
        if Slots.of(after).are_spent:
            return estimate, without_slots(after, *after[:2])
        return estimate, after._replace(running={**after.running, "member_sums": cycling.summed})

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        return self._estimate(observations, belief, 0, advance)

    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        lag = self.model.recipe.scoring.horizon
        return self._estimate(observations, NO_BELIEF, lag, advance)[0]

    def sample(
        self, observations: Observations, members: int, seed: int, smooth: bool = False
    ) -> np.ndarray:
        cycling = Cycling(self, observations, NO_BELIEF, smooth * self.model.recipe.scoring.horizon)
        return self._random_sums((own for _, own in cycling.rows()), members, seed)

    def _random_sums(self, ensembles: Iterable[np.ndarray], members: int, seed: int) -> np.ndarray:
        """Each draw is one random sum of the paths through the `ensembles` (cells, ·)."""
        count = self.first.members.shape[1]
        mixing = np.random.default_rng(seed).standard_normal((count, members)) / (count - 1) ** 0.5
        weights = (mixing - mixing.mean(0) + 1 / count).astype(np.float32)
        centre, scale = np.array([self.centre, self.scale], np.float32)
        return np.stack([centre + scale * (own @ weights).T for own in ensembles], 1)

    def _leads(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, seed: int
    ) -> Iterator[np.ndarray]:
        """Give the ensembles (beliefs, cells, ·) at each lead."""
        rng, states = np.random.default_rng(seed), [one.recall(self.first) for one in beliefs]
        centre, scale = self.model.units(slice(self.model.given))
        for row in (inputs - centre) / scale:
            for state, own in zip(states, row, strict=True):
                state.members[:] = self.stepped(state.members, state.last_inputs, rng)
                state.last_inputs[:] = own
            yield np.stack([state.members for state in states])

    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        """The forecast is the mean of the filter's own members, however many are asked for."""
        for ensembles in self._leads(beliefs, inputs, seed):
            mean = self.centre + self.scale * ensembles.mean(-1)
            yield Estimate(mean, self.scale * _spread(ensembles), use="forecast")

    def sample_forecast(
        self, belief: Belief, inputs: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        leads = self._leads([belief], inputs[:, None], seed)
        return self._random_sums((ensembles[0] for ensembles in leads), members, seed)

    def check(self, belief: Belief) -> None:
        belief.recall(self.first)
        belief.recall(self.unadapted)

    @property
    def _patterns(self) -> np.ndarray:
        """The model has no latent variables of its own. The amounts of these principal components
        (·, cells) of its climatological samples stand in for them."""
        return np.asarray(np.linalg.svd(self.climatological_anomalies.T, False)[2][:-1])

    def latent(self, observations: Observations, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        cycling = Cycling(self, observations, NO_BELIEF, smooth * self.model.recipe.scoring.horizon)
        patterns = self._patterns
        amounts = np.array([patterns @ members for _, members in cycling.rows()], float)
        return amounts.mean(-1), np.array([np.atleast_2d(np.cov(own)) for own in amounts])

    @torch.no_grad()
    def coefficients(self, observations: Observations) -> list[np.ndarray]:
        """The step is linearised at the filter's mean, by differences along each pattern."""
        cycling, patterns = Cycling(self, observations, NO_BELIEF, 0), self._patterns
        residuals, k = self.model.residuals, len(patterns)
        shift = self.model.spec.constants.filter.smallest_spread
        f2, g2 = np.empty((observations.length, k)), np.empty((observations.length, k, k))
        for row, (mean, _) in enumerate(cycling.rows()):
            points = torch.tensor(np.vstack([mean, mean + shift * patterns])).to(residuals)
            inputs = torch.tensor(cycling.inputs[row]).to(residuals).expand(1 + k, -1)
            changes = (self.model.step(points, inputs) - points).cpu().numpy() @ patterns.T
            g2[row] = (changes[1:] - changes[0]).T / shift
            f2[row] = changes[0] - g2[row] @ patterns @ mean
        errors = self.model.recipe.filter.model_noise * residuals.cpu().numpy() @ patterns.T
        nothing = np.empty((len(f2), 0)), np.empty((len(f2), 0, k))
        return [*nothing, f2, g2, errors.T @ errors / len(errors)]
