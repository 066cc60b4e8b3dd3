"""The stages that set a model beside the simple alternatives to it."""

from dataclasses import replace

import numpy as np

from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_all
from cgkn.training.limits import LARGEST_DENSE_STATE
from cgkn.training.linear.polynomials import can_fit_linear, linear_spec
from cgkn.training.linear.ridge import fit_lagged_ridge
from cgkn.training.method import Options, Problem, Training
from cgkn.training.methods.regression import REGRESSION
from cgkn.training.runs import Runs, joined, split_runs


def climatology(spec: Spec, runs: Runs) -> np.ndarray:
    """The mean of the model's variables."""
    return np.delete(np.nanmean(joined(runs), 0), slice(len(spec.observed), spec.given))


def _baselines(spec: Spec, runs: Runs) -> tuple[DynamicalModel | None, LaggedRidge | None]:
    """Both need fixed sensors and a small state. The linear model needs consecutive full rows."""
    if not spec.observed or spec.given + len(spec.hidden) > 2 * LARGEST_DENSE_STATE:
        return None, None
    ridge = fit_lagged_ridge(runs, spec.given, bool(spec.recipe.modes), len(spec.clock))
    if not can_fit_linear(joined(runs)):
        return None, ridge
    return Training(REGRESSION, Problem(linear_spec(spec), runs), Options()).run().model, ridge


def score_on_validation(training: Training) -> None:
    """Score the model for its report, beside baselines that never saw the validation rows."""
    spec, problem, seen = training.spec, training.problem, training.training_runs
    if not training.validation_runs:
        return
    scoring = ScoringSet(spec, split_runs(problem.cells or problem.runs, spec)[1], training.basis)
    scores = score_all(training.model, *_baselines(spec, seen), climatology(spec, seen), scoring)
    training.report = replace(training.report, validation=scores)


def fit_baselines(training: Training) -> None:
    """Fit to all the rows the linear model and the regression that `score` shows."""
    training.linear, training.ridge = _baselines(training.spec, training.problem.runs)
