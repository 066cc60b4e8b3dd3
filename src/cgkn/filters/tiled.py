"""A Kalman filter in each of some overlapping tiles follows a multiscale model.

Each tile (`cgkn.filters.tile`) has the modes and its own small scales in one state, and gives the
estimate of its core. This is domain localisation, and its cost grows linearly with the cells. With
one tile it is the exact filter.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cgkn.filters.base import Filter
from cgkn.filters.estimate import NO_BELIEF, Belief, Diagnostics, Estimate, Innovations
from cgkn.filters.kalman import Analysis, Recursion, State
from cgkn.filters.sums import Slots, Sums, padded, without_slots
from cgkn.filters.tile import Anomalies, Selection, Tile
from cgkn.filters.tile_draws import free_paths, paths_from
from cgkn.models.multiscale import MultiscaleModel
from cgkn.models.parts.memory import carried_forward
from cgkn.observations.operators import Operators
from cgkn.observations.places import Places
from cgkn.observations.table import Observations
from cgkn.progress import Advance, unwatched

# A row's number, its analysis, and the mean (·, cases) and covariance of some sums of the state.
Rows = Iterator[tuple[int, Analysis, np.ndarray, np.ndarray]]


class Running(NamedTuple):
    """A belief also has the scaled `last_inputs`, and each tile's estimate of any errors."""

    last_inputs: np.ndarray
    error_variances: np.ndarray
    error_evidence: np.ndarray


class Pass(NamedTuple):
    """A `tile` goes through its `chosen` observations by that `recursion`, from a `first` state."""

    tile: Tile
    chosen: np.ndarray
    recursion: Recursion
    first: State

    def rows(self, operator: np.ndarray, smooth: bool, products: str | None) -> Rows:
        """Follow the sums that the `operator` makes. `products` tells einsum what part of their
        covariance to give, if any."""
        length = len(self.recursion.given.starts) - 1
        operator = np.pad(operator, [(0, 0), (0, len(self.first.mean) - operator.shape[1])])
        if smooth:
            found = self.recursion.backward(self.first, length, products is not None)
        else:
            analyses = enumerate(self.recursion.forward(self.first, range(length)))
            found = ((row, analysis, np.empty(0), None) for row, analysis in analyses)
        for row, analysis, adjoint, information in found:
            mean, P = analysis.state[:2]
            spread = np.zeros(len(operator))
            if products is not None:
                links = operator @ P
                left = operator if information is None else operator - links @ information
                spread = np.einsum(products, left, links)
            yield row, analysis, operator @ (mean + P @ adjoint if smooth else mean), spread


class TiledFilter(Filter):
    """This filter's belief has each tile's mean and covariance."""

    model: MultiscaleModel
    takes_errors = True
    longest_look = 24

    def __init__(self, model: MultiscaleModel, band: bool = True) -> None:
        super().__init__(model, band)
        self.points, self.scales, self.units = model.points, model.scales, model.anamorphosis
        self.places, self.observed = Places.none(), np.empty(0, bool)
        self.constants = model.spec.constants.extended
        shape = len(self.points.tiles), len(model.roots)
        errors = self.constants.first_error**2, self.constants.first_evidence
        self.at_first = Running(np.zeros(model.given), *(np.full(shape, own) for own in errors))

    def with_places(self, places: Places, observations: Observations) -> "TiledFilter":
        other = TiledFilter(self.model, self.band)
        other.places = places
        other.observed = np.isin(np.arange(len(places.columns)), places.of(observations))
        return other

    def _regressors(self, observations: Observations, belief: Belief) -> tuple[np.ndarray, ...]:
        """Give the forcing of the step to each row, each one's [1, clock], and the last inputs."""
        centre, scale = self.model.units(slice(self.model.given))
        before = belief.recall(self.at_first).last_inputs
        given = carried_forward((observations.inputs - centre) / scale, before)
        given = np.vstack([before, given])
        inputs, clock = self.model.regressors(given)
        return inputs[:-1] @ self.scales.forcing, clock[1:], given[-1]

    def _anomalies(
        self, observations: Observations, clock: np.ndarray, belief: Belief
    ) -> tuple[Anomalies, Belief]:
        """An operator's other fields are linearised about their climatology, and its weights are
        scaled. Also note the sums of the `clock` in the belief."""
        (columns, weights, kinds), sensors = observations.own_operators, observations.sensors
        sums, units, around = (
            Sums(observations, belief),
            self.units.at(sensors),
            self.units.at(columns),
        )
        last = self.model.regressors(belief.recall(self.at_first).last_inputs[None])[1]
        clocks, clock_sums = sums.means(clock, belief.running.get("clock_sums", last))
        usual = np.einsum("nk,knc->nc", clocks, self.scales.climatology[:, columns])
        own = self.points.variables[columns] == self.points.variables[sensors, None]
        values = observations.values - (weights * ~own * around.back(usual)).sum(1)
        scaled = units.forward(values)
        anomalies = scaled - (weights * own * usual).sum(1)
        if not own.all():
            weights = weights * np.where(own, 1, around.slope(usual) / units.slope(scaled)[:, None])
            operators, each = Operators(columns, weights, kinds), np.arange(len(values))
            observations = observations._replace(operators=operators, which=each, values=values)
        least = self.model.spec.constants.localisation.least_variance
        stated = units.variance(values, np.nan_to_num(observations.errors)) + least
        unknown = np.where(np.isnan(observations.errors), self.points.variables[sensors], -1)
        places = self.places.of(observations)
        noted = belief._replace(running={**belief.running, "clock_sums": clock_sums})
        return Anomalies(observations, anomalies[:, None], stated, unknown, places), noted

    def _passes(self, anomalies: Anomalies, forcing: np.ndarray, belief: Belief) -> Iterator[Pass]:
        selection = Selection(anomalies.observations, self.points.owners, self.model.modes)
        running, sums = belief.recall(self.at_first), Sums(anomalies.observations, belief)
        for number, cells in enumerate(self.points.tiles):
            tile = Tile(self.model, number, self.places, self.observed)
            dynamics, P = tile.dynamics(forcing, sums)
            mean, own = np.zeros(tile.size), slice((1 + len(Slots.of(belief).ages)) * tile.size)
            if not belief.is_first:
                mean, P = belief.mean[number, own], belief.covariance[number, own, own]
            mean, P = padded(mean, P, (1 + sums.count) * tile.size)
            cases = np.repeat(mean[:, None], anomalies.values.shape[1], 1)
            given = tile.given(anomalies, *(chosen := selection.of(number, cells)), sums)
            first = State(cases, P, running.error_variances[number], running.error_evidence[number])
            recursion = Recursion(dynamics, given, self.constants, belief.is_first)
            yield Pass(tile, chosen[0], recursion, first)

    def _belief(self, states: Sequence[State], last_inputs: np.ndarray, before: Belief) -> Belief:
        """New places make some tiles larger than others, which are padded."""
        size = max(len(state.mean) for state in states)
        means, covariances = np.zeros((len(states), size)), np.zeros((len(states), size, size))
        for number, (mean, P, *_) in enumerate(states):
            means[number, : len(P)], covariances[number, : len(P), : len(P)] = mean[:, 0], P
        running = Running(last_inputs, *np.array([state[2:] for state in states]).swapaxes(0, 1))
        return before._replace(mean=means, covariance=covariances).noting(running)

    def _estimate(
        self, observations: Observations, belief: Belief, smooth: bool, advance: Advance
    ) -> tuple[Estimate, Belief]:
        forcing, clock, last_inputs = self._regressors(observations, belief)
        (anomalies, belief), length = self._anomalies(observations, clock, belief), len(clock)
        climatology, places = self.scales.climatology, self.places
        elsewhere = (climatology[:, places.columns] * places.weights).sum(-1)
        means = clock @ np.hstack([climatology, elsewhere])
        variances, likelihoods = np.zeros(means.shape), np.zeros(length)
        innovations, states = np.empty((2, len(observations.values))), []
        reported = np.linspace(0, (1 + smooth) * length, 1 + len(self.points.tiles)).astype(int)
        for one in self._passes(anomalies, forcing, belief):
            (columns, operator, lacking), given = one.tile.outputs(), one.recursion.given
            states.append(one.first)
            for row, analysis, mean, variance in one.rows(
                operator, smooth, "ik,ik->i" if self.band else None
            ):
                means[row, columns] += mean[:, 0]
                variances[row, columns] = variance.clip(min=0) + lacking
                stop, count = given.starts[row + 1], analysis.innovations.shape[1]
                innovations[:, one.chosen[stop - count : stop]] = analysis.innovations
                likelihoods[row] += analysis.log_likelihood
                if row == length - 1:
                    states[-1] = analysis.state
            advance(int(np.diff(reported)[one.tile.number]))

        sums = Sums(observations, belief)
        after = sums.noted(self._belief(states, last_inputs, belief))
        if Slots.of(after).are_spent:
            own = slice(after.mean.shape[1] // (1 + sums.count))
            after = without_slots(after, after.mean[:, own], after.covariance[:, own, own])
        estimate = self._in_units(means, variances)
        return self._diagnosed(estimate, anomalies, innovations, likelihoods, after), after

    def _in_units(self, means: np.ndarray, variances: np.ndarray) -> Estimate:
        units = self.units.at(np.append(self.points.numbers, self.places.nearest))
        both = np.array([units.back(means), units.deviation(means, variances)], np.float32)
        (mean, std), elsewhere = np.split(both, [self.model.hidden], -1)
        return Estimate(mean, std, elsewhere=elsewhere.swapaxes(0, 1) if elsewhere.size else None)

    def _diagnosed(
        self,
        estimate: Estimate,
        anomalies: Anomalies,
        innovations: np.ndarray,
        likelihoods: np.ndarray,
        after: Belief,
    ) -> Estimate:
        """A stable linear filter cannot diverge. The slope of the anamorphosis gives the units."""
        observations, (values, variances) = anomalies.observations, innovations
        units = self.units.at(observations.sensors)
        midway = units.forward(observations.values) - values / 2
        slopes = units.deviation(midway, variances) / np.sqrt(variances)
        likelihoods -= np.bincount(observations.steps, np.log(slopes), observations.length)
        _, errors, evidence = after.recall(self.at_first)
        scales = self.units.scale[np.unique(self.points.variables, return_index=True)[1]]
        return estimate._replace(
            diagnostics=Diagnostics(likelihoods, np.zeros(observations.length, bool)),
            innovations=Innovations.all_used(slopes * values, slopes * np.sqrt(variances)),
            errors=scales * np.sqrt(np.average(errors, 0, evidence)),
        )

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        estimate, after = self._estimate(observations, belief, False, advance)
        return estimate, after if observations.length else belief

    def smooth(self, observations: Observations, advance: Advance = unwatched) -> Estimate:
        return self._estimate(observations, NO_BELIEF, True, advance)[0]._replace(use="smoother")

    def scaled_sample(
        self, observations: Observations, members: int, seed: int, smooth: bool
    ) -> np.ndarray:
        """Draw (members, T, cells) by Durbin and Koopman's simulation smoother.

        Each is the estimate, plus the error that the filter makes of a simulated path."""
        rng = np.random.default_rng(seed)
        forcing, clock, _ = self._regressors(observations, NO_BELIEF)
        anomalies = self._anomalies(observations, clock, NO_BELIEF)[0]
        variances = anomalies.variances
        if (unknown := anomalies.unknown >= 0).any():
            after = TiledFilter(self.model, band=False).filter(observations)[1]
            _, errors, evidence = after.recall(self.at_first)
            variances = variances + unknown * np.average(errors, 0, evidence)[anomalies.unknown]
        paths = free_paths(self.model, observations.length, members, rng, first=True)
        simulated = Sums(observations, NO_BELIEF).measured(
            paths, anomalies.observations.own_operators
        )
        simulated += np.sqrt(variances)[:, None] * rng.standard_normal(simulated.shape)
        values = np.hstack([anomalies.values, simulated])
        stated = anomalies._replace(values=values, variances=variances, unknown=-1 + 0 * unknown)
        for one in self._passes(stated, forcing, NO_BELIEF):
            columns, operator, _ = one.tile.outputs()
            for row, _, mean, _ in one.rows(operator, smooth, None):
                paths[row, columns] += mean[:, :1] - mean[:, 1:]
        return np.asarray(paths.transpose(2, 0, 1) + clock @ self.scales.climatology)

    def sample(
        self, observations: Observations, members: int, seed: int, smooth: bool = False
    ) -> np.ndarray:
        return self.units.back(self.scaled_sample(observations, members, seed, smooth))

    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        """The model is linear, so it needs no members."""
        nothing = (Observations.of_series(own, 0) for own in inputs.swapaxes(0, 1))
        each = [self.filter(*pair)[0][:2] for pair in zip(nothing, beliefs, strict=True)]
        for mean, std in np.transpose(each, (2, 1, 0, 3)):
            yield Estimate(mean, std, use="forecast")

    def sample_forecast(
        self, belief: Belief, inputs: np.ndarray, members: int, seed: int
    ) -> np.ndarray:
        mean = self.filter(Observations.of_series(inputs, 0), belief)[0].mean
        own, rng = slice(self.model.modes + self.points.tiles.shape[1]), np.random.default_rng(seed)
        errors = paths_from(self.model, belief.covariance[:, own, own], len(inputs), members, rng)
        return self.units.back(self.units.forward(mean) + errors.transpose(2, 0, 1))

    def check(self, belief: Belief) -> None:
        tiles, size = len(self.points.tiles), self.model.modes + self.points.tiles.shape[1]
        size *= 1 + len(Slots.of(belief).ages)
        if (belief.mean.shape, belief.covariance.shape) != ((tiles, size), (tiles, size, size)):
            raise ValueError("its state does not fit the model")
        belief.recall(self.at_first)

    def latent(self, observations: Observations, smooth: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each tile has its own law of the modes, and this is their mean."""
        (forcing, clock, _), k = self._regressors(observations, NO_BELIEF), self.model.modes
        means, covariances = np.zeros((len(clock), k)), np.zeros((len(clock), k, k))
        anomalies = self._anomalies(observations, clock, NO_BELIEF)[0]
        for one in self._passes(anomalies, forcing, NO_BELIEF):
            for row, _, mean, P in one.rows(np.eye(k, one.tile.size), smooth, "ik,jk->ij"):
                means[row] += mean[:, 0]
                covariances[row] += P
        return means / len(self.points.tiles), covariances / len(self.points.tiles)

    def coefficients(self, observations: Observations) -> list[np.ndarray]:
        """They are those of the modes."""
        length, k = observations.length, self.model.modes
        later = observations.moved(np.arange(length), length + 1)
        f2 = self._regressors(later, NO_BELIEF)[0][1:]
        g2 = np.tile(self.scales.transition.T - np.eye(k), (length, 1, 1))
        return [np.empty((length, 0)), np.empty((length, 0, k)), f2, g2, self.scales.noise.copy()]
