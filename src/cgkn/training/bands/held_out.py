"""Stretches of the record, each with a model that has not learned from it.

The validation rows cost nothing. If they are too few, earlier folds follow, each with a *twin*: a
model that the same method fits to all the other rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cgkn.blocks import Runs
from cgkn.errors import CGKNError
from cgkn.models.base import ConditionalGaussianModel
from cgkn.progress import progress_bar
from cgkn.training.limits import check_feasible
from cgkn.training.method import Stage, Training
from cgkn.training.runs import LEAD_IN_DELAYS, with_mirror_images

FOLD_SHARE = 0.2
# So many rows with truth are enough, if a twin needs training, and if it needs only least squares.
ENOUGH_ROWS, ENOUGH_CHEAP_ROWS = 500, 5000
LONGEST_FOLD = 20_000


class Stretch(NamedTuple):
    """Consecutive rows as the `model` has `seen` them, and `whole`, with any cells.

    The first `lead_in` rows only start the filter. The `age` counts folds back from the latest.
    """

    model: ConditionalGaussianModel
    seen: np.ndarray
    whole: np.ndarray
    lead_in: int
    age: int


def _pieces(runs: Runs, first: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Where those rows of all the runs lie: each one's number, and its first and stop row."""
    for number, run in enumerate(runs):
        if max(first, 0) < min(stop, len(run)):
            yield number, max(first, 0), min(stop, len(run))
        first, stop = first - len(run), stop - len(run)


def _without(runs: Runs, fold: range) -> Runs:
    pieces = (*_pieces(runs, 0, fold.start), *_pieces(runs, fold.stop, sum(map(len, runs))))
    return [runs[number][first:stop] for number, first, stop in pieces if stop - first > 2]


def _stretches(training: Training, model: object, fold: range, age: int) -> list[Stretch]:
    assert isinstance(model, ConditionalGaussianModel)
    problem, recipe, found = training.problem, training.recipe, []
    for number, first, stop in _pieces(problem.runs, fold.start, fold.stop):
        first = max(first, stop - LONGEST_FOLD)
        start = max(0, first - recipe.warm_up - LEAD_IN_DELAYS * sum(recipe.memory))
        lead_in = max(first - start, recipe.warm_up)
        seen, whole = (
            with_mirror_images([runs[number][start:stop]], training.spec)
            for runs in (problem.runs, problem.cells or problem.runs)
        )
        if stop - start > lead_in + 2:
            found += [Stretch(model, *pair, lead_in, age) for pair in zip(seen, whole, strict=True)]
    return found


def _twin(training: Training, stages: tuple[Stage, ...], fold: range, cheap: bool) -> object:
    """None if the other rows are too few."""
    problem, recipe = training.problem, training.recipe
    recipe = replace(recipe, steps=0, trial_steps=0, pretrain_steps=0) if cheap else recipe
    spec = replace(problem.spec, recipe=replace(recipe, residual_steps=0))
    rest = problem._replace(spec=spec, runs=_without(problem.runs, fold), cells=())
    options = training.options._replace(checkpoint=None, progress=False)
    try:
        check_feasible(spec, rest.runs, fewest_rows=0)
        return Training(replace(training.method, stages=stages), rest, options).run().model
    except CGKNError:
        return None


def held_out_stretches(training: Training, stages: tuple[Stage, ...]) -> list[Stretch]:
    """The latest first. Twins are fitted by those `stages`."""
    recipe, given = training.recipe, training.spec.given
    total = sum(map(len, training.problem.runs))
    cheap = training.report.is_linear or not training.report.steps
    stop, found = total, []
    if training.validation_runs:
        stop = total - round(total * recipe.validation)
        found = _stretches(training, training.unseeing_model, range(stop, total), 0)

    def labelled() -> int:
        return sum((~np.isnan(one.seen[one.lead_in :, given:]).all(1)).sum() for one in found)

    size = int(np.ceil(FOLD_SHARE * total))
    # A long record's networks take too long to be trained again.
    most = recipe.twins if cheap or size < ENOUGH_ROWS else 0
    with progress_bar("twins", most, training.options.progress, unit="fit") as bar:
        for age in range(bool(found), bool(found) + most):
            if stop < size / 2 or labelled() >= (ENOUGH_CHEAP_ROWS if cheap else ENOUGH_ROWS):
                break
            fold = range(max(0, stop - size), stop)
            if twin := _twin(training, stages, fold, cheap):
                found += _stretches(training, twin, fold, age)
            stop = fold.start
            bar.update()
    return found


def seen_stretches(training: Training) -> list[Stretch]:
    """The last resort: the whole record, with the model that has learned from it."""
    return _stretches(training, training.model, range(sum(map(len, training.problem.runs))), 0)
