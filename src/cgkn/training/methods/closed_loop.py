"""The closed-loop method, which goes beyond the paper: the state's dynamics are learned alone
(`cgkn.models.closed_loop`), and an extended Kalman filter takes any readings of that state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.blocks import Runs
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.basis import Basis
from cgkn.recipe import GROUPS, ROW_BY_ROW, settings_of
from cgkn.training.assessment import fit_baselines, score_on_validation
from cgkn.training.bands.stages import calibrate, learn_sensor_limits
from cgkn.training.defaults import Settings, Traits
from cgkn.training.descent.single_steps import (
    keep_the_network_if_it_gains,
    refit_on_all_rows,
    start_with_linear_steps,
    train_the_network,
    try_it_undamped,
    try_the_network,
)
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.gappy_modes import FEW_GAPS, modes_through_gaps
from cgkn.training.linear.modes import fit_basis, left_out_variance
from cgkn.training.method import Method

MOST_MODES, VALUES_A_MODE = 64, 10
USED = (
    *("modes", "dnn", "activation", "horizon", "warm_up", "unscored", "steps", "trial_steps"),
    *("forecast_windows", "optimiser", "learning_rate", "weight_decay", "schedule", "ramp_steps"),
    *("clip", "validation", "validate_every", "keep", "patience", "twins", "layout"),
)


def find_modes(
    cells: Cells, sensors: Runs, gridded: bool, settings: Mapping[str, Any]
) -> tuple[Basis, Runs]:
    """The state is always some modes. The basis's floor is the variance that they leave out."""
    missing = cells.survey.missing
    values_a_cell = cells.rows * (1 - missing)
    stated = settings.get("modes")
    most = stated or int(np.clip(values_a_cell / VALUES_A_MODE, 1, MOST_MODES))
    left_out = 1e-8 if stated else ClosedLoop.LEFT_OUT
    if missing > FEW_GAPS:
        return modes_through_gaps(cells, sensors, most, left_out)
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


CLOSED_LOOP = Method(
    "closed_loop",
    stages=(
        start_with_linear_steps,
        try_the_network,
        try_it_undamped,
        train_the_network,
        keep_the_network_if_it_gains,
        refit_on_all_rows,
        calibrate,
        learn_sensor_limits,
        score_on_validation,
        fit_baselines,
    ),
    defaults=defaults,
    find_modes=find_modes,
    fixed=ROW_BY_ROW | {"layout": "dense", "dt": 1.0, "correlated_noise": True},
    unused=tuple(name for name in settings_of(GROUPS) if name not in USED),
)
