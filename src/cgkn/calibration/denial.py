"""Data-denial experiments put held-out rows through every use of a model, as its sensors fail."""

from collections.abc import Iterator, Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np
import torch

from cgkn.filters.assimilation import Assimilation, assimilate, filter_of
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate
from cgkn.models.base import Spec, StochasticModel
from cgkn.models.parts.memory import carried_forward
from cgkn.observations.table import Observations

# The future is more like the recent past, so each fold counts this share of the next.
RECENCY = 0.5
MOST_REPEATS = 5
LONGEST_SPELL_HORIZONS, FEWEST_SPELLS = 20, 10
# The error of moving observations, in their cell's deviations, swings by a factor within some rows.
NOISE, NOISE_RANGE, NOISE_PERIOD = 0.08, 4, 300
# They come up to this many times as dense as usual.
DENSEST = 16
MOST_STARTS, MEMBERS, MEMBER_STEPS = 80, 24, 1_000_000
LEAD_HORIZONS, MOST_LEADS, COUNTED_LEADS = 6, 360, 12


class Fold(NamedTuple):
    """A fold of cross-validation has consecutive rows, and a `model` that has not seen them.

    The rows are as they are `seen` through any modes, and `whole`, with any cells. The first
    `lead_in` only start the filter. The `age` counts folds back from the latest.
    """

    model: StochasticModel
    seen: np.ndarray
    whole: np.ndarray
    lead_in: int
    age: int

    @property
    def weight(self) -> float:
        return RECENCY**self.age


class Experiment(NamedTuple):
    """It gives an `estimate` of some `rows` of the numbered `fold`, perhaps with data `denied`."""

    fold: int
    rows: np.ndarray
    estimate: Estimate
    denied: bool = False


def typical_observations(spec: Spec, run: np.ndarray, density: int = 1) -> Observations:
    """Give the fixed sensors' observations or, without any, noisy ones of random cells."""
    found = spec.observations_of(run, density)
    if spec.observed or spec.basis is None:
        return found
    shares = NOISE * NOISE_RANGE ** np.sin(2 * np.pi * found.steps / NOISE_PERIOD)
    return found.with_noise(shares * spec.basis.scale[found.sensors])


def _spells(rows: int, horizon: int, budget: int, rng: np.random.Generator) -> Iterator[slice]:
    """They are of many lengths, with time to recover between them."""
    longest = max(4, min(LONGEST_SPELL_HORIZONS * horizon, 2 * budget // FEWEST_SPELLS))
    first = int(rng.integers(1, 2 + longest // 8))
    while first < rows:
        length = int(np.exp(rng.uniform(np.log(2), np.log(longest))))
        yield slice(first, first + length)
        first += length + min(length, 2 * horizon)


def _denied(
    observations: Observations, sensors: int, spells: Iterator[slice], rng: np.random.Generator
) -> Observations:
    """Each spell loses one fixed sensor, some of them, all of them, or a share of the values."""
    chance = rng.random(len(observations.values))
    # Between the spells, moving observations have their usual number.
    denied = chance > (1 if sensors else 1 / DENSEST)
    for spell in spells:
        own = slice(*observations.steps.searchsorted([spell.start, spell.stop]))
        failure = rng.choice(["all", "values", "one", "some"], p=[0.25, 0.15, 0.45, 0.15])
        if failure == "all":
            denied[own] = True
        elif not sensors:
            denied[own] = chance[own] > np.exp(rng.uniform(np.log(0.2 / DENSEST), 0))
        elif failure == "values":
            denied[own] = chance[own] < rng.uniform(0.2, 0.8)
        else:
            dead = rng.permutation(sensors)[: 1 if failure == "one" else (sensors + 1) // 2]
            denied[own] = np.isin(observations.sensors[own], dead)
    return observations.without(denied)


def _band_leads(fold: Fold) -> int:
    """The band is fitted to forecasts of up to this many rows."""
    horizon, held_out = fold.model.recipe.scoring.horizon, len(fold.seen) - fold.lead_in
    return max(1, min(LEAD_HORIZONS * horizon, MOST_LEADS, held_out // 2))


def filter_with_starts(fold: Fold, share: float) -> tuple[Estimate, np.ndarray, list[Belief]]:
    """Filter a fold that holds that `share` of all the held-out rows. Also give some rows to
    forecast from, and the beliefs at them. There are none if the filter diverges."""
    model, length, leads = fold.model, len(fold.seen), _band_leads(fold)
    # Starts that lie closer than the horizon tell nothing new.
    affordable = share * min(MOST_STARTS, MEMBER_STEPS / (leads * MEMBERS * model.spec.sites))
    apart = (length - leads - fold.lead_in) / model.recipe.scoring.horizon
    count = max(1, round(min(affordable, apart)))
    stops = np.unique(np.linspace(fold.lead_in + 1, length - leads, count).astype(int))

    observations, assimilation = typical_observations(model.spec, fold.whole), Assimilation(model)
    parts, beliefs = [], [NO_BELIEF]
    for first, stop in pairwise([0, *stops, length]):
        part, belief = assimilation.filter(observations.during(slice(first, stop)), beliefs[-1])
        parts.append(part)
        beliefs.append(belief)
    filtered = Estimate.joined(parts)
    usable = slice(None if filtered.diverged_at is None else 0)
    return filtered, stops[usable] - 1, beliefs[1:-1][usable]


def hindcasts(
    fold: Fold,
    rows: np.ndarray,
    beliefs: Sequence[Belief],
    leads: np.ndarray,
    members: int,
    seed: int = 0,
) -> Iterator[tuple[int, np.ndarray, Estimate]]:
    """Forecast from the `beliefs` at those `rows`. Give each of the `leads` by its number, with
    the rows that it reaches, which may lie beyond the fold, and their estimate."""
    if not len(leads):
        return
    model, later = fold.model, rows + np.arange(1, 1 + int(leads[-1]))[:, None]
    columns = slice(model.observed, model.given)
    inputs = carried_forward(fold.seen[:, columns], model.units(columns)[0])
    inputs = inputs.take(later, 0, mode="clip")
    for lead, found in enumerate(Assimilation(model).forecast(beliefs, inputs, members, seed), 1):
        if lead in leads:
            yield int(leads.searchsorted(lead)), later[lead - 1], found


def _filtered_and_smoothed(
    number: int, fold: Fold, observations: Observations, filtered: Estimate, denied: bool
) -> Iterator[Experiment]:
    """The `observations` are of the fold's last rows."""
    counted = np.arange(fold.lead_in, observations.length)
    rows = len(fold.seen) - observations.length + counted
    yield Experiment(number, rows, filtered.at(counted), denied)
    smoothed = assimilate(fold.model, observations, smooth=True)
    if smoothed.diverged_at is None:
        yield Experiment(number, rows, smoothed.at(counted), denied)


def _controls(number: int, fold: Fold, share: float) -> Iterator[Experiment]:
    """These get all the observations. The fold holds that `share` of all the held-out rows."""
    filtered, rows, beliefs = filter_with_starts(fold, share)
    if filtered.diverged_at is None:
        observations = typical_observations(fold.model.spec, fold.whole)
        yield from _filtered_and_smoothed(number, fold, observations, filtered, False)
        leads = np.unique(np.geomspace(1, _band_leads(fold), COUNTED_LEADS).round())
        for _, later, found in hindcasts(fold, rows, beliefs, leads, MEMBERS, number):
            yield Experiment(number, later, found)


def _denials(folds: Sequence[Fold]) -> Iterator[Experiment]:
    """Short folds are gone through again, with other failures."""
    model, rng = folds[0].model, np.random.default_rng(0)
    rows = sum(len(fold.seen) for fold in folds)
    left = budget = min(filter_of(model).affordable_rows, MOST_REPEATS * rows)
    for number, fold in cycle(enumerate(folds)):
        if left <= 0:
            return
        length = min(len(fold.seen) - fold.lead_in, max(left, 50), max(budget // len(folds), 200))
        dense = typical_observations(model.spec, fold.whole[-length - fold.lead_in :], DENSEST)
        spells = _spells(length, model.recipe.scoring.horizon, budget, rng)
        later = (slice(s.start + fold.lead_in, s.stop + fold.lead_in) for s in spells)
        observations = _denied(dense, model.observed, later, rng)
        filtered = assimilate(fold.model, observations)
        if filtered.diverged_at is None:
            yield from _filtered_and_smoothed(number, fold, observations, filtered, True)
        left -= length


@torch.no_grad()
def run_experiments(folds: Sequence[Fold]) -> list[Experiment]:
    """Run the controls and the denials. Any in which the filter diverges are left out."""
    total = sum(len(fold.seen) for fold in folds)
    controls = [
        one
        for number, fold in enumerate(folds)
        for one in _controls(number, fold, len(fold.seen) / total)
    ]
    sound = {one.fold for one in controls}
    return [*controls, *(one for one in _denials(folds) if one.fold in sound)] if controls else []
