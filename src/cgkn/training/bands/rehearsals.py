"""Putting held-out rows through every use of a model, with sound sensors and with failing ones."""

from collections.abc import Iterator, Sequence
from itertools import cycle, pairwise
from typing import NamedTuple

import numpy as np
import torch

from cgkn.blocks import loaded
from cgkn.filters.steps import Gaussian
from cgkn.inference.assimilation import Assimilation, Evidence
from cgkn.inference.estimate import Estimate
from cgkn.inference.forecasts import ensemble_forecast
from cgkn.inference.signs import signs_ahead
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.memory import carried_forward
from cgkn.scoring.protocol import random_readings
from cgkn.training.bands.held_out import Stretch

# Rows with failing sensors, for a model that bridges gaps at compiled speed, and for any other.
FAILING_ROWS, SLOW_FAILING_ROWS = 3000, 400
MOST_REPEATS = 5
LONGEST_SPELL_HORIZONS, FEWEST_SPELLS = 20, 10
# The error of moving readings, in their cell's deviations, swings by a factor within some rows.
NOISE, NOISE_RANGE, NOISE_PERIOD = 0.08, 4, 300
# They are rehearsed up to this many times as dense as usual.
DENSEST = 16
MOST_STARTS, MEMBERS, MEMBER_STEPS = 80, 24, 1_000_000
LEAD_HORIZONS, MOST_LEADS, COUNTED_LEADS = 6, 360, 12


class Rehearsal(NamedTuple):
    """An `estimate` of some `rows` of the numbered `stretch`, perhaps with `failing` sensors.

    A smoother's also has the `filtered` means.
    """

    stretch: int
    rows: np.ndarray
    estimate: Estimate
    failing: bool = False
    filtered: np.ndarray | None = None


def evidence_in(
    model: ConditionalGaussianModel, whole: np.ndarray, basis: Basis | None, times: int = 1
) -> Evidence:
    """The fixed sensors' readings or, without any, noisy random ones, `times` as dense."""
    measured = random_readings(model.spec, whole, basis, times)
    if measured is not None and basis is not None:
        phases = np.repeat(np.arange(len(whole)), np.diff(measured.starts)) / NOISE_PERIOD
        errors = NOISE * NOISE_RANGE ** np.sin(2 * np.pi * phases) * basis.scale[measured.sensors]
        noise = errors * np.random.default_rng(0).standard_normal(len(errors))
        values, variances = measured.values + noise, measured.variances + errors**2
        measured = measured._replace(values=values, variances=variances)
    return Evidence.of(model, loaded(whole[:, : model.given]).astype(float), measured)


def affordable_gaps(model: ConditionalGaussianModel) -> int:
    """How many rows with gaps it filters in a moment."""
    dense = model.scheme == "discrete" and not model.layout.ring
    compiled = isinstance(model, ClosedLoop) or (dense and model.compiled_drift() is not None)
    return FAILING_ROWS if compiled else SLOW_FAILING_ROWS


def _spells(rows: int, horizon: int, budget: int, rng: np.random.Generator) -> Iterator[slice]:
    """Of many lengths, with time to recover between them."""
    longest = max(4, min(LONGEST_SPELL_HORIZONS * horizon, 2 * budget // FEWEST_SPELLS))
    first = int(rng.integers(1, 2 + longest // 8))
    while first < rows:
        length = int(np.exp(rng.uniform(np.log(2), np.log(longest))))
        yield slice(first, first + length)
        first += length + min(length, 2 * horizon)


def _with_failures(
    evidence: Evidence, spells: Iterator[slice], rng: np.random.Generator
) -> Evidence:
    """Each spell loses one fixed sensor, some of them, all of them, or a share of the readings."""
    rows, sensors, _ = evidence.offered()
    m, chance = evidence.observed, rng.random(len(rows))
    # Between the spells, moving readings have their usual number.
    lost = chance > (1 if m else 1 / DENSEST)
    for spell in spells:
        own = slice(*rows.searchsorted([spell.start, spell.stop]))
        failure = rng.choice(["all", "readings", "one", "some"], p=[0.25, 0.15, 0.45, 0.15])
        if failure == "all":
            lost[own] = True
        elif not m:
            lost[own] = chance[own] > np.exp(rng.uniform(np.log(0.2 / DENSEST), 0))
        elif failure == "readings":
            lost[own] = chance[own] < rng.uniform(0.2, 0.8)
        else:
            dead = rng.permutation(m)[: 1 if failure == "one" else (m + 1) // 2]
            lost[own] = np.isin(sensors[own], dead)
    return evidence.without(lost)


def _forecasts(
    number: int, stretch: Stretch, starts: Sequence[tuple[int, Gaussian, np.ndarray]], leads: int
) -> Iterator[Rehearsal]:
    """From each start's row, state and signs."""
    model, (rows, states, signs) = stretch.model, zip(*starts, strict=True)
    q = model.site_size
    covariances = [model.blocks.resized(state.covariance, q).double() for state in states]
    batch = Gaussian(torch.stack([state.mean for state in states]), torch.stack(covariances))
    later = np.array(rows) + np.arange(1, 1 + leads)[:, None]
    inputs = slice(model.observed, model.given)
    held = carried_forward(stretch.seen[:, inputs], model.units(inputs)[0])
    ahead = np.stack([signs_ahead(own, leads, model.recipe.horizon) for own in signs], 1)
    counted = np.geomspace(1, leads, COUNTED_LEADS).round() - 1
    for lead, found in enumerate(ensemble_forecast(model, batch, held[later], MEMBERS, number)):
        if lead in counted:
            yield Rehearsal(number, later[lead], found._replace(signs=ahead[lead]))


def _sound(number: int, stretch: Stretch, basis: Basis | None, share: float) -> Iterator[Rehearsal]:
    """The stretch holds that `share` of all the held-out rows."""
    model, length, horizon = stretch.model, len(stretch.seen), stretch.model.recipe.horizon
    leads = max(1, min(LEAD_HORIZONS * horizon, MOST_LEADS, (length - stretch.lead_in) // 2))
    # Starts that lie closer than the horizon tell nothing new.
    affordable = share * min(MOST_STARTS, MEMBER_STEPS / (leads * MEMBERS * model.layout.sites))
    count = max(1, round(min(affordable, (length - leads - stretch.lead_in) / horizon)))
    stops = np.unique(np.linspace(stretch.lead_in + 1, length - leads, count).astype(int))

    evidence, moving = evidence_in(model, stretch.whole, basis), Assimilation(model)
    parts, starts = [], []
    for first, stop in pairwise([0, *stops, length]):
        part = evidence.at(slice(first, stop))
        parts.append(moving.update(part.given, measured=part.measured))
        starts.append((stop - 1, moving.state, moving.signs))
    filtered = Estimate.joined(parts)
    if filtered.diverged_at is None:
        yield from _filtered_and_smoothed(number, stretch, evidence, filtered, False)
        yield from _forecasts(number, stretch, starts[:-1], leads)  # type: ignore[arg-type]


def _filtered_and_smoothed(
    number: int,
    stretch: Stretch,
    evidence: Evidence,
    filtered: Estimate,
    failing: bool,
    first: int = 0,
) -> Iterator[Rehearsal]:
    """The `evidence` is of the stretch's rows from the `first` on."""
    smoothed = Assimilation(stretch.model).update(evidence.given, True, measured=evidence.measured)
    counted = np.arange(stretch.lead_in, len(evidence.given))
    yield Rehearsal(number, first + counted, filtered.at(counted), failing)
    if smoothed.diverged_at is None:
        yield Rehearsal(
            number, first + counted, smoothed.at(counted), failing, filtered.mean[counted]
        )


def _failing(stretches: Sequence[Stretch], basis: Basis | None) -> Iterator[Rehearsal]:
    """Short stretches are gone through again, with other failures."""
    model, rng = stretches[0].model, np.random.default_rng(0)
    rows = sum(len(stretch.seen) for stretch in stretches)
    left = budget = min(affordable_gaps(model), MOST_REPEATS * rows)
    for number, stretch in cycle(enumerate(stretches)):
        if left <= 0:
            return
        length = min(
            len(stretch.seen) - stretch.lead_in, max(left, 50), max(budget // len(stretches), 200)
        )
        first = len(stretch.seen) - length - stretch.lead_in
        evidence = evidence_in(stretch.model, stretch.whole[first:], basis, DENSEST)
        spells = _spells(length, model.recipe.horizon, budget, rng)
        later = (slice(s.start + stretch.lead_in, s.stop + stretch.lead_in) for s in spells)
        evidence = _with_failures(evidence, later, rng)
        filtered = Assimilation(stretch.model).update(evidence.given, measured=evidence.measured)
        if filtered.diverged_at is None:
            yield from _filtered_and_smoothed(number, stretch, evidence, filtered, True, first)
        left -= length


@torch.no_grad()
def rehearse(stretches: Sequence[Stretch], basis: Basis | None) -> list[Rehearsal]:
    """Any in which the filter diverges are left out."""
    total = sum(len(stretch.seen) for stretch in stretches)
    found = [
        rehearsal
        for number, stretch in enumerate(stretches)
        for rehearsal in _sound(number, stretch, basis, len(stretch.seen) / total)
    ]
    sound = {rehearsal.stretch for rehearsal in found}
    return [*found, *(r for r in _failing(stretches, basis) if r.stretch in sound)] if found else []
