"""The stages that give a trained model its uncertainty."""

import numpy as np

from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.koopman import CGKN
from cgkn.training.bands.calibration import calibrate_model
from cgkn.training.bands.cells import calibrate_cells
from cgkn.training.bands.residual_net import residual_descent
from cgkn.training.method import Training
from cgkn.training.runs import Runs, split_runs, with_mirror_images

FEWEST_CALIBRATION_ROWS = 300


def fit_residual_net(training: Training) -> None:
    """The paper's band: a regression of the size of the filter's error on the observations."""
    training.to_device()
    assert isinstance(training.model, CGKN)
    options = training.options
    descent = residual_descent(
        training.model, training.training_runs, options.seed, options.progress
    )
    if descent is not None:
        training.descend(descent)


def _calibration_runs(training: Training, runs: Runs) -> Runs:
    """The validation part of those runs or, if that is too short to calibrate on, all of them."""
    spec = training.spec
    hidden = (run[:, spec.given :] for run in training.validation_runs)
    labelled = sum((~np.isnan(run).all(1)).sum() for run in hidden)
    enough = labelled >= FEWEST_CALIBRATION_ROWS
    runs = split_runs(runs, spec)[1] if enough else with_mirror_images(runs, spec)
    return [run for run in runs if len(run) > spec.recipe.warm_up + 2]


def calibrate(training: Training) -> None:
    """Scale the bands of the filter, the smoother and the forecast, and those of any cells."""
    model, problem = training.model, training.problem
    assert isinstance(model, ConditionalGaussianModel)
    calibrate_model(model, _calibration_runs(training, problem.runs))
    calibrate_cells_alone(training)


def calibrate_cells_alone(training: Training) -> None:
    """Scale each cell's band for the fixed sensors. Without any, there is no one set of readings
    to scale it for, and it stays the filter's own."""
    model, problem = training.model, training.problem
    assert isinstance(model, ConditionalGaussianModel)
    if training.basis is not None and model.observed:
        runs, whole = (_calibration_runs(training, some) for some in (problem.runs, problem.cells))
        cells = [run[:, model.given :] for run in whole]
        training.basis = calibrate_cells(training.basis, model, runs, cells)
