"""The stages that set a model beside the simple alternatives to it."""

from dataclasses import replace

import numpy as np

from cgkn.blocks import Runs
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_all
from cgkn.training.bands.stages import calibrate, learn_sensor_limits
from cgkn.training.limits import LARGEST_DENSE_STATE
from cgkn.training.linear.polynomials import can_fit_linear, linear_spec
from cgkn.training.linear.ridge import fit_lagged_ridge
from cgkn.training.method import Method, Options, Problem, Training
from cgkn.training.methods.regression import REGRESSION
from cgkn.training.runs import joined, split_runs


def climatology(spec: Spec, runs: Runs) -> np.ndarray:
    """The mean of the model's variables."""
    return np.delete(np.nanmean(joined(runs), 0), slice(len(spec.observed), spec.given))


def _baselines(
    problem: Problem, method: Method
) -> tuple[DynamicalModel | None, LaggedRidge | None]:
    """Both need fixed sensors and a small state. The linear model needs consecutive full rows."""
    spec, runs = problem.spec, problem.runs
    if not spec.observed or spec.given + len(spec.hidden) > 2 * LARGEST_DENSE_STATE:
        return None, None
    ridge = fit_lagged_ridge(runs, spec.given, bool(spec.recipe.modes), len(spec.clock))
    if not can_fit_linear(joined(runs)):
        return None, ridge
    return Training(method, problem._replace(spec=linear_spec(spec)), Options()).run().model, ridge


def score_on_validation(training: Training) -> None:
    """Score the model for its report as it was before it saw the validation rows, and likewise the
    baselines."""
    spec, problem, seen = training.spec, training.problem, training.training_runs
    if not training.validation_runs:
        return
    model = training.unseeing_model
    if isinstance(model, ConditionalGaussianModel):
        model.calibration = training.model.calibration  # type: ignore[assignment]
    rows = split_runs(problem.cells or problem.runs, spec)[1]
    scoring = ScoringSet(spec, rows, training.basis, bounds=problem.bounds, schema=problem.schema)
    without_a_band = REGRESSION.without(calibrate, learn_sensor_limits)
    baselines = _baselines(Problem(spec, seen), without_a_band)
    scores = score_all(model, *baselines, climatology(spec, seen), scoring)
    for metric in ("coverage", "crps"):
        scores.get("linear", {}).pop(metric, None)
    training.report = replace(training.report, validation=scores)


def fit_baselines(training: Training) -> None:
    """Fit to all the rows the linear model and the regression that `score` shows."""
    method = REGRESSION.without(learn_sensor_limits)
    training.linear, training.ridge = _baselines(training.problem, method)
