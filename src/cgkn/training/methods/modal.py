"""The method `closed_loop` goes beyond the paper. It learns the state's dynamics alone
(`cgkn.models.modal`), and an extended Kalman filter takes any observations of that state."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cgkn.blocks import Runs
from cgkn.constants import ExtendedConstants
from cgkn.io.record import Schema
from cgkn.models.modal import ModalModel
from cgkn.models.parts.basis import Basis
from cgkn.recipe import ROW_BY_ROW, SETTINGS
from cgkn.training.defaults import Settings, Traits
from cgkn.training.descent.single_steps import (
    descend_on_steps,
    fit_linear_parts,
    refit_on_all_rows,
    start_with_linear_steps,
    step_gain,
)
from cgkn.training.descent.stages import brief, damped, train_after_trials
from cgkn.training.descent.trainer import Trainer
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.gappy_modes import FEW_GAPS, modes_through_gaps
from cgkn.training.linear.modes import fit_basis, left_out_variance
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem

MOST_MODES, VALUES_A_MODE = 64, 10
# The least share by which the network must cut the error of a step, to be worth its cost.
WORTH_KEEPING = 0.03
# Any method that learns from single steps uses these settings.
OF_SINGLE_STEPS = (
    *("horizon", "warm_up", "steps", "trial_steps"),
    *("forecast_windows", "optimiser", "learning_rate", "weight_decay", "schedule", "ramp_steps"),
    *("clip", "validation", "validate_every", "keep", "patience", "folds", "layout"),
)
OF_NETWORK = ("dnn", "activation", "unscored")
USED = (*OF_SINGLE_STEPS, "modes", *OF_NETWORK)


def train(problem: Problem, trainer: Trainer) -> Trained:
    model, unseen = problem.untrained(ModalModel, trainer.seed), problem.validation_runs
    start_with_linear_steps(model, problem.training_runs)
    start = copy.deepcopy(model)
    gain = partial(step_gain, start, model, unseen)
    # A step that is far from linear needs large weights, which the damped trial cannot reach.
    trials = {"trial": damped(problem.recipe), "undamped": brief(problem.recipe)}
    descend = partial(descend_on_steps, model, problem, trainer)
    train_after_trials(descend, gain, trials, problem, trainer)
    if model.is_linear or (unseen and gain() < WORTH_KEEPING):
        return Trained(start, 0.0)
    fit_linear_parts(model, problem.training_runs, unseen)
    return Trained(model, 1.0)


def find_modes(
    cells: Cells, sensors: Runs, schema: Schema, settings: Mapping[str, Any], progress: bool
) -> tuple[Basis, Runs]:
    """The state is always some modes. The basis's floor is the variance that they leave out."""
    missing = cells.survey.missing
    values_a_cell = cells.rows * (1 - missing)
    stated = settings.get("modes")
    most = stated or int(np.clip(values_a_cell / VALUES_A_MODE, 1, MOST_MODES))
    left_out = 1e-8 if stated else ExtendedConstants().representation_share
    if missing > FEW_GAPS:
        return modes_through_gaps(cells, sensors, most, left_out, progress)
    basis = fit_basis(cells, most, left_out)
    modes = [basis.modes(run) for run in cells.runs]
    return replace(basis, floor=left_out_variance(basis, cells.runs, modes)), modes


def defaults(traits: Traits, settings: Settings) -> Settings:
    """The filter is very sensitive to the error of a step, so a long record gets long training."""
    steps = (
        settings["steps"]
        if "steps" in traits.stated
        else int(np.clip(0.7 * traits.rows, 600, 14_000))
    )
    return {
        "activation": "silu",
        "dnn": (80, 80, 80),
        "steps": steps,
        "trial_steps": min(100, steps // 2),
        "forecast_windows": 240,
        "learning_rate": 0.01,
        "noise_learning_rate": 0.0,
        "validate_every": max(1, steps // 20),
        "residual_steps": 0,
    }


MODAL = Method(
    "closed_loop",
    "closed_loop",
    defaults,
    train,
    refit_on_all_rows,
    find_modes,
    fixed=ROW_BY_ROW | {"layout": "dense", "dt": 1.0, "correlated_noise": True},
    unused=tuple(name for name in SETTINGS if name not in USED),
    needs_sensors=False,
)
