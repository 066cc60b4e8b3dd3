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


def _forecasts(
    number: int, fold: Fold, rows: np.ndarray, beliefs: Sequence[Belief], leads: int
) -> Iterator[Experiment]:
    """They start from the `beliefs` at those `rows`."""
    model, later = fold.model, rows + np.arange(1, 1 + leads)[:, None]
    columns = slice(model.observed, model.given)
    inputs = carried_forward(fold.seen[:, columns], model.units(columns)[0])[later]
    counted = np.geomspace(1, leads, COUNTED_LEADS).round() - 1
    for lead, found in enumerate(Assimilation(model).forecast(beliefs, inputs, MEMBERS, number)):
        if lead in counted:
            yield Experiment(number, later[lead], found)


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
    model, length, horizon = fold.model, len(fold.seen), fold.model.recipe.scoring.horizon
    leads = max(1, min(LEAD_HORIZONS * horizon, MOST_LEADS, (length - fold.lead_in) // 2))
    # Starts that lie closer than the horizon tell nothing new.
    affordable = share * min(MOST_STARTS, MEMBER_STEPS / (leads * MEMBERS * model.spec.sites))
    count = max(1, round(min(affordable, (length - leads - fold.lead_in) / horizon)))
    stops = np.unique(np.linspace(fold.lead_in + 1, length - leads, count).astype(int))

    observations, assimilation = typical_observations(model.spec, fold.whole), Assimilation(model)
    parts, beliefs = [], [NO_BELIEF]
    for first, stop in pairwise([0, *stops, length]):
        part, belief = assimilation.filter(observations.during(slice(first, stop)), beliefs[-1])
        parts.append(part)
        beliefs.append(belief)
    filtered = Estimate.joined(parts)
    if filtered.diverged_at is None:
        yield from _filtered_and_smoothed(number, fold, observations, filtered, False)
        yield from _forecasts(number, fold, stops - 1, beliefs[1:-1], leads)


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
