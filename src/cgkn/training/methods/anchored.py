"""The anchored method: networks that only correct a linear model (`cgkn.models.anchored`).

It is trained mainly for the filter, and on a short or noisy record it stays the linear model.
"""

import numpy as np

from cgkn.recipe import steps_row_by_row
from cgkn.training.assessment import fit_baselines, score_on_validation
from cgkn.training.bands.stages import calibrate, learn_sensor_limits, measure_climate
from cgkn.training.defaults import OF_RIVALS, Settings, Traits
from cgkn.training.descent.stages import shrink, train, trial
from cgkn.training.linear.memory_depth import default_memory
from cgkn.training.linear.stages import clamp_networks, learn_from_validation, start_linear
from cgkn.training.method import Method

LONG_RECORD = 8000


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
        "weight_decay": 0.05,  # It helps as often as it harms, by a few per cent.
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
    stages=(
        clamp_networks,
        start_linear,
        trial,
        train,
        shrink,
        measure_climate,
        learn_from_validation,
        calibrate,
        learn_sensor_limits,
        score_on_validation,
        fit_baselines,
    ),
    defaults=defaults,
    fixed={"linear_start": True, "layout": "dense"},
    unused=(
        *("pretrain_steps", "one_step_batch", "reinitialise", "residual_net", "residual_steps"),
        *OF_RIVALS,
    ),
)
