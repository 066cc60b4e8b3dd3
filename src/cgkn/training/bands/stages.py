"""The stages that give a trained model its uncertainty."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from cgkn.inference.assimilation import assimilate
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.koopman import CGKN
from cgkn.training.bands import climate
from cgkn.training.bands.calibration import fit_calibration
from cgkn.training.bands.held_out import held_out_stretches, seen_stretches
from cgkn.training.bands.holding import longest_interval
from cgkn.training.bands.residual_net import residual_descent
from cgkn.training.bands.sensors import sensor_limits
from cgkn.training.method import Training
from cgkn.training.runs import with_mirror_images

IN_SAMPLE = "No rows were held out, so the band is fitted to errors in training, and may be narrow."


def _model(training: Training) -> ConditionalGaussianModel:
    assert isinstance(training.model, ConditionalGaussianModel)
    return training.model


def measure_climate(training: Training) -> None:
    """What the filter returns to in a long gap, and the level of its noise."""
    climate.measure(_model(training), with_mirror_images(training.problem.runs, training.spec))


def fit_residual_net(training: Training) -> None:
    """The paper's band: a regression of the size of the filter's error on the observations."""
    if not training.recipe.residual_steps:
        return
    assert isinstance(training.model, CGKN)
    runs, options = training.training_runs, training.options
    training.descend(
        partial(residual_descent, training.model, runs, options.seed, options.progress)
    )


def calibrate(training: Training) -> None:
    """Fit the band to errors out of sample. No later stage may change the weights."""
    model, stages = _model(training), training.method.stages
    stretches = held_out_stretches(training, stages[: stages.index(calibrate)])
    if not stretches:
        stretches = seen_stretches(training)
        training.report = replace(training.report, notes=(*training.report.notes, IN_SAMPLE))
    model.calibration = fit_calibration(model, training.problem, stretches) if stretches else None
    if model.calibration is None:
        logging.getLogger("cgkn").warning("The filter diverged on held-out rows: no calibration.")


def choose_covariance_interval(training: Training) -> None:
    """Hold the banded covariance for as many rows as validation allows."""
    model, scoring = _model(training), training.held_out
    if training.recipe.covariance_every or scoring is None or not model.can_hold_covariance:
        return

    def hold_for(interval: int) -> None:
        model.recipe = replace(model.recipe, covariance_every=interval)
        model.spec = replace(model.spec, recipe=model.recipe)

    def estimate(interval: int) -> tuple[np.ndarray, np.ndarray]:
        hold_for(interval)
        found = [assimilate(model, run[:, : model.given]) for run in scoring.runs]
        means, stds = [one.mean for one in found], [*map(scoring.outputs.std, found)]
        return scoring.da_part(means), scoring.da_part(stds)

    hold_for(interval := longest_interval(scoring.da_part(scoring.truths), estimate))
    note = f"The filter steps its covariance every {interval} row(s), as validation chose."
    training.report = replace(training.report, notes=(*training.report.notes, note))


def learn_sensor_limits(training: Training) -> None:
    training.limits = sensor_limits(_model(training), training.problem)
