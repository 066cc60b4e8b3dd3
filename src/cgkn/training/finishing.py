"""These stages follow every method: the last update, the band, and the baselines."""

import copy
import logging
from dataclasses import replace
from typing import cast

import numpy as np
import torch

from cgkn.blocks import Runs
from cgkn.calibration.denial import Fold
from cgkn.calibration.fitting import column_kinds, fit_calibration
from cgkn.calibration.hindcasts import fit_damping
from cgkn.calibration.members import area_inflations
from cgkn.io.record import Schema
from cgkn.models.base import DynamicalModel, Spec, StochasticModel
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.scorecard import score_all
from cgkn.training.candidates import Candidate
from cgkn.training.descent.trainer import LinearOnly, Options
from cgkn.training.feasibility import LARGEST_DENSE_STATE
from cgkn.training.folds import cross_validate, folds_at
from cgkn.training.linear.polynomials import can_fit_linear, linear_spec
from cgkn.training.linear.ridge import fit_lagged_ridge
from cgkn.training.methods.regression import LINEAR
from cgkn.training.problem import Problem
from cgkn.training.runs import joined

IN_SAMPLE = "No rows were held out, so the band is fitted to errors in training, and may be narrow."


def learn_from_all_rows(candidate: Candidate) -> tuple[DynamicalModel, Problem]:
    """Give the final model, and its problem. The candidate's own model stays as it is.

    Networks are bound to the modes of the training rows, but a linear model is simply fitted again.
    """
    method, pose, problem, trainer, (model, networks_kept, _) = candidate
    if method.refit is None:
        return model, problem
    if networks_kept == 0 and problem.spec.basis is not None and problem.validation_runs:
        problem = pose(modes_of_all_rows=True)
        model = method.train(problem, LinearOnly(Options(trainer.seed))).model
    method.refit(model := copy.deepcopy(model), problem, trainer)
    return model, problem


def folds_or_training_rows(
    model: DynamicalModel, problem: Problem, folds: list[Fold]
) -> list[Fold]:
    return folds or folds_at(problem, model, range(sum(map(len, problem.runs))))


def damp_forecasts(model: DynamicalModel, problem: Problem, folds: list[Fold]) -> None:
    """Let the forecasts of a model with a band go over to climatology, as the `folds` advise."""
    spec = problem.spec
    if model.calibration is not None:
        kinds = column_kinds(spec, [len(spec.hidden)] if spec.basis else problem.sizes)
        mean = torch.from_numpy(climatological_mean(spec, problem.runs))
        pooled = spec.layout.spread(spec.layout.by_site(mean).mean(-2)).numpy()
        folds = folds_or_training_rows(model, problem, folds)
        model.damping = fit_damping(spec, folds, pooled, kinds)


def calibrate_members(
    model: DynamicalModel, schema: Schema, folds: list[Fold]
) -> dict[str, list[float]]:
    """Give the inflations of each hidden field's mean, if any rows were held out."""
    if model.calibration is None or not folds:
        return {}
    spans = {k: own for k, own in schema.spans(schema.hidden, model.observed) if k in schema.fields}
    found = area_inflations(folds, model.calibration, [*spans.values()])
    return dict(zip(spans, found.tolist(), strict=True))


def calibrate(model: DynamicalModel, problem: Problem, folds: list[Fold]) -> list[str]:
    """Fit the model's band to the errors in the `folds`, and give any note on that."""
    notes = [] if folds else [IN_SAMPLE]
    if folds := folds_or_training_rows(model, problem, folds):
        kinds = column_kinds(problem.spec, problem.sizes)
        own = cast(StochasticModel, model)
        model.calibration = fit_calibration(own, problem.runs, folds, kinds, problem.bounds)
    if model.calibration is None:
        logging.getLogger("cgkn").warning("The filter diverged on held-out rows: no calibration.")
    return notes


def climatological_mean(spec: Spec, runs: Runs) -> np.ndarray:
    """Give the mean of the model's variables."""
    return np.delete(np.nanmean(joined(runs), 0), slice(len(spec.observed), spec.given))


def fit_baselines(
    problem: Problem, with_band: bool = True
) -> tuple[DynamicalModel | None, LaggedRidge | None]:
    """Fit the linear model and the regression that `score` shows.

    Both need fixed sensors and a small state. The linear model needs consecutive full rows.
    """
    spec, runs = problem.spec, problem.runs
    if not spec.observed or spec.given + len(spec.hidden) > 2 * LARGEST_DENSE_STATE:
        return None, None
    ridge = fit_lagged_ridge(
        runs, spec.given, bool(spec.recipe.architecture.modes), len(spec.clock)
    )
    if not can_fit_linear(joined(runs)):
        return None, ridge
    linear, trainer = (
        replace(problem, spec=linear_spec(spec), holds_out=False),
        LinearOnly(Options()),
    )
    trained = LINEAR.train(linear, trainer)
    if with_band:
        calibrate(trained.model, linear, cross_validate(LINEAR, linear, trained, trainer))
    return trained.model, ridge


def validation_scores(model: DynamicalModel, problem: Problem) -> dict[str, dict[str, float]]:
    """Score a model that has not seen the validation rows, beside baselines that have not."""
    if not problem.validation_runs:
        return {}
    spec, seen = problem.spec, problem.training_runs
    baselines = fit_baselines(Problem(spec, seen), with_band=False)
    scores = score_all(
        model, *baselines, climatological_mean(spec, seen), problem.validation_scoring()
    )
    for metric in ("coverage", "crps"):
        scores.get("linear", {}).pop(metric, None)
    return scores
