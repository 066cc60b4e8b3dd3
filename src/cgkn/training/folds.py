"""Cross-validation gives stretches of the record, each with a model that has not learned from it.

The validation rows are the first fold, and cost nothing. If they are too few, earlier folds follow,
each with a model that the same method fits to all the other rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from cgkn.blocks import Runs
from cgkn.calibration.denial import Fold
from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel, StochasticModel
from cgkn.progress import progress_bar
from cgkn.training.descent.trainer import LinearOnly, Trainer
from cgkn.training.feasibility import check_feasible
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem
from cgkn.training.runs import LEAD_IN_DELAYS, with_mirror_images

FOLD_SHARE = 0.2
# So many rows with truth are enough, if a fold needs training, and if it needs only least squares.
ENOUGH_ROWS, ENOUGH_CHEAP_ROWS = 500, 5000
LONGEST_FOLD = 20_000


def _pieces(runs: Runs, first: int, stop: int) -> Iterator[tuple[int, int, int]]:
    """Find those rows of all the runs: give each run's number, and its first and stop row."""
    for number, run in enumerate(runs):
        if max(first, 0) < min(stop, len(run)):
            yield number, max(first, 0), min(stop, len(run))
        first, stop = first - len(run), stop - len(run)


def _without(runs: Runs, rows: range) -> Runs:
    pieces = (*_pieces(runs, 0, rows.start), *_pieces(runs, rows.stop, sum(map(len, runs))))
    return [runs[number][first:stop] for number, first, stop in pieces if stop - first > 2]


def folds_at(problem: Problem, model: DynamicalModel, rows: range, age: int = 0) -> list[Fold]:
    """Give one for each run that those `rows` of all the runs lie in."""
    warm_up, found = problem.recipe.scoring.warm_up, []
    for number, first, stop in _pieces(problem.runs, rows.start, rows.stop):
        first = max(first, stop - LONGEST_FOLD)
        start = max(0, first - warm_up - LEAD_IN_DELAYS * sum(problem.recipe.architecture.memory))
        lead_in = max(first - start, warm_up)
        seen, whole = (
            with_mirror_images([runs[number][start:stop]], problem.spec)
            for runs in (problem.runs, problem.whole_runs)
        )
        if stop - start > lead_in + 2:
            pairs = zip(seen, whole, strict=True)
            found += [Fold(cast(StochasticModel, model), *pair, lead_in, age) for pair in pairs]
    return found


def _fitted_without(
    rows: range, method: Method, problem: Problem, trainer: Trainer
) -> DynamicalModel | None:
    """There is none if the other rows are too few."""
    spec = replace(problem.spec, recipe=problem.recipe.changed(residual_steps=0))
    rest = replace(problem, spec=spec, runs=_without(problem.runs, rows), cells=())
    try:
        check_feasible(rest, method.checks, fewest_rows=0)
        model = method.train(rest, trainer).model
        if method.refit is not None:
            method.refit(model, rest, trainer)
    except CGKNError:
        return None
    return model


def cross_validate(
    method: Method, problem: Problem, trained: Trained, trainer: Trainer
) -> list[Fold]:
    """Give the folds, the latest first, for a model that the `trainer` has `trained`."""
    selection, given, total = (
        problem.recipe.selection,
        problem.spec.given,
        sum(map(len, problem.runs)),
    )
    cheap = trained.networks_kept == 0 or not trainer.steps
    quiet = trainer.options._replace(checkpoint=None, progress=False)
    stop, found = total, []
    if problem.validation_runs:
        stop = total - round(total * selection.validation)
        found = folds_at(problem, trained.model, range(stop, total))

    def labelled() -> int:
        return sum((~np.isnan(one.seen[one.lead_in :, given:]).all(1)).sum() for one in found)

    size = int(np.ceil(FOLD_SHARE * total))
    # A long record's networks take too long to be trained again.
    most = selection.folds if cheap or size < ENOUGH_ROWS else 0
    with progress_bar("cross-validation", most, trainer.options.progress, unit="fold") as bar:
        for age in range(bool(found), bool(found) + most):
            if stop < size / 2 or labelled() >= (ENOUGH_CHEAP_ROWS if cheap else ENOUGH_ROWS):
                break
            rows, own = range(max(0, stop - size), stop), (LinearOnly if cheap else Trainer)(quiet)
            if model := _fitted_without(rows, method, problem, own):
                found += folds_at(problem, model, rows, age)
            stop = rows.start
            bar.update()
    return found
