"""In the anchored method, networks only correct a linear model (`cgkn.models.anchored`).

It is trained mainly for the filter, and on a short or noisy record it stays the linear model.
"""

from collections.abc import Callable
from typing import cast

import numpy as np

from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import DynamicalModel
from cgkn.recipe import steps_row_by_row
from cgkn.training.climatology import measure_climatology
from cgkn.training.defaults import OF_LOCAL, OF_RIVALS, Settings, Traits
from cgkn.training.descent.stages import correct_linear_start
from cgkn.training.descent.trainer import Trainer
from cgkn.training.descent.validation import shrunk
from cgkn.training.feasibility import check_da_loss
from cgkn.training.linear.direct_path import update_direct_path
from cgkn.training.linear.memory_depth import default_memory
from cgkn.training.linear.start import clamp_networks, start_cgkn
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples

LONG_RECORD = 8000


def train(
    problem: Problem,
    trainer: Trainer,
    clamp: Callable[[AnchoredCGKN, Examples], None] = clamp_networks,
    shrink: Callable[..., tuple[DynamicalModel, float]] = shrunk,
) -> Trained:
    """An ablation may replace the stages that `clamp` the networks and `shrink` them."""
    model = problem.untrained(AnchoredCGKN, trainer.seed)
    examples = Examples.of(model, problem.training_runs)
    clamp(model, examples)
    start_cgkn(model, examples, trainer.seed)
    start = correct_linear_start(model, examples, problem, trainer)
    kept, share = shrink(start, model, problem.held_out, trainer.steps)
    measure_climatology(cast(AnchoredCGKN, kept), problem.all_runs)
    return Trained(kept, share)


def learn_from_validation(model: AnchoredCGKN, problem: Problem, trainer: Trainer) -> None:
    """Let the linear read-out learn from the validation rows too, which are the most recent.

    On a record that drifts, as ageing sensors do, no other stage is worth as much.
    """
    if problem.validation_runs:
        update_direct_path(model, problem.training_runs, problem.validation_runs)


def for_descent(traits: Traits, settings: Settings) -> Settings:
    long = traits.rows >= LONG_RECORD
    forecast_span = settings["horizon"] + settings["stride"]
    room = settings["da_window"] > settings["da_warm_up"] + forecast_span
    return {
        "dt": float(np.clip(1.3 * traits.typical_change, 0.01, 0.3)),
        "activation": "silu",
        "autoencoder": (96, 96) if long else (48, 48),
        "eta": (64, 64) if long else (48, 48),
        "correlated_noise": True,
        "norm": "roots",
        "autoencoder_weight": 0.0,
        "latent_weight": 0.0,
        "da_weight": 2.0,
        "filtered_windows": settings["forecast_windows"] if room else 0,
        "learning_rate": 0.012,
        "weight_decay": 0.05,
        "filter_bits": 32,
        "residual_steps": 0,
    }


def defaults(traits: Traits, settings: Settings) -> Settings:
    found = for_descent(traits, settings) | {"trial_steps": min(200, settings["steps"] // 2)}
    if "memory" not in settings and steps_row_by_row(settings):
        found["memory"] = default_memory(traits.runs, traits.spec, bool(settings.get("modes")))
    return found


ANCHORED = Method(
    "anchored",
    "cgkn",
    defaults,
    train,
    learn_from_validation,
    checks=(check_da_loss,),
    fixed={"linear_start": True, "layout": "dense"},
    unused=(
        *("pretrain_steps", "one_step_batch", "reinitialise", "residual_net", "residual_steps"),
        *OF_RIVALS,
        *OF_LOCAL,
    ),
)
