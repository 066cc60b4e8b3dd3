"""Where no clean field exists, a local model assimilates the readings and refits in turn.

This is the expectation–maximisation of Brajard and others (2020). The smoother's estimate of a
piece of the record, a reanalysis, is the truth for the next steps of training. The model's noise is
tuned in each cycle, since it sets how far the readings can pull the reanalysis away from the model.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from cgkn.blocks import Runs
from cgkn.filters.ensemble import EnsembleFilter
from cgkn.models.base import Spec
from cgkn.models.local import LocalModel
from cgkn.observations.table import Observations
from cgkn.progress import progress_bar
from cgkn.training.descent.patches import complete_steps, descend_on_patches, set_climatology
from cgkn.training.descent.trainer import Trainer
from cgkn.training.localisation import Trial, tune_filter
from cgkn.training.problem import Problem

# A cycle has about so many steps of training. The last has this many times the rows of the first.
STEPS_A_CYCLE, GROWTH = 500, 10
# A record has gaps unless this share of its steps are from one complete row to another.
COMPLETE_SHARE = 0.2
REANALYSED = (
    "The record has no complete fields, so the model learned from its own reanalysis, in {cycles} "
    "cycle(s). The band and the validation scores take that as the truth, and may flatter it."
)


def has_gaps(runs: Runs) -> bool:
    return sum(len(complete_steps(run)) for run in runs) < COMPLETE_SHARE * sum(map(len, runs))


def every_value(spec: Spec, run: np.ndarray) -> Observations:
    """Take each value of the cells in a `run` (T, given then cells), with an unknown error."""
    assert spec.basis is not None
    cells = run[:, spec.given :] + 0 * spec.basis.centre
    return Observations.of_series(cells, cells.shape[1])._replace(inputs=run[:, : spec.given])


def _interpolated(model: LocalModel, run: np.ndarray) -> np.ndarray:
    """Draw straight lines in time through the gaps. A column without values gets the mean."""
    filled = pd.DataFrame(run).interpolate(limit_direction="both").to_numpy()
    return np.where(np.isnan(filled), model.units()[0], filled)


def _reanalysed(model: LocalModel, run: np.ndarray) -> np.ndarray:
    cells = EnsembleFilter(model, band=False).smooth(every_value(model.spec, run)).mean
    return np.hstack([_interpolated(model, run)[:, : model.given], cells])


def _piece(runs: Runs, rows: int, rng: np.random.Generator) -> Runs:
    """Take about that many consecutive `rows`, from a random place."""
    found = []
    for number in rng.permutation(len(runs)):
        first = rng.integers(max(1, len(runs[number]) - rows))
        found.append(runs[number][first : first + rows])
        if (rows := rows - len(found[-1])) < 2:
            break
    return found


def assimilate_and_refit(model: LocalModel, problem: Problem, trainer: Trainer) -> Runs:
    """Train the model, and give the last reanalysis that it learned from."""
    recipe, rng = problem.recipe, np.random.default_rng(trainer.seed)
    cycles = max(1, recipe.stages.steps // STEPS_A_CYCLE)
    each = recipe.changed(steps=recipe.stages.steps // cycles)
    affordable, warm_up = problem.spec.affordable_rows, recipe.scoring.warm_up
    tried = max(problem.training_runs, key=len)[-warm_up - affordable // 3 :]
    trial = Trial(every_value(model.spec, tried), min(warm_up, len(tried) // 2))
    open_settings = {"model_noise", "localisation_radius"} - {*problem.stated}

    with progress_bar("assimilating and refitting", cycles, trainer.options.progress) as bar:
        for cycle in range(cycles):
            if cycle:
                tune_filter(model, trial, open_settings)
            rows = int(affordable * GROWTH ** (cycle / max(1, cycles - 1)) ** 2)
            fill = _reanalysed if cycle else _interpolated
            runs = [fill(model, run) for run in _piece(problem.training_runs, rows, rng)]
            set_climatology(model, runs)
            filled = replace(problem, runs=runs, holds_out=False)
            descend_on_patches(model, filled, trainer, f"cycle {cycle + 1}", each)
            bar.update()
    trainer.notes.append(REANALYSED.format(cycles=cycles))
    return runs


def with_reanalysis(model: LocalModel, problem: Problem, runs: Runs) -> Problem:
    """Give the problem of those `runs` of a reanalysis, and of one of the validation rows."""
    unseen = [_reanalysed(model, run) for run in problem.validation_runs]
    share = sum(map(len, unseen)) / sum(map(len, [*runs, *unseen]))
    spec = replace(problem.spec, recipe=problem.recipe.changed(validation=min(share, 0.5)))
    return replace(problem, spec=spec, runs=[*runs, *unseen], cells=())
