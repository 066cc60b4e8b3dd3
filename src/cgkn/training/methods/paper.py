"""The paper's method: its CGKN (`cgkn.models.koopman`), trained from scratch on its four losses.

The workflow's presets give it the paper's own networks. On other data, the defaults are these.
"""

from cgkn.training.assessment import fit_baselines, score_on_validation
from cgkn.training.bands.stages import (
    calibrate,
    choose_covariance_interval,
    fit_residual_net,
    learn_sensor_limits,
    measure_climate,
)
from cgkn.training.defaults import OF_RIVALS, Settings, Traits
from cgkn.training.descent.stages import pretrain, redraw_networks, train
from cgkn.training.linear.stages import measure_noise
from cgkn.training.method import Method


def defaults(traits: Traits, settings: Settings) -> Settings:
    ring = settings["layout"] == "ring"
    banded = ring and settings["scheme"] == "discrete"
    return {
        "dt": 1 / max(traits.correlation_time, 2),
        "autoencoder": (48, 48),
        "eta": (48, 48),
        "latent_weight": 0.3,
        "da_weight": 2.0,
        "pretrain_steps": settings["steps"] // 2,
        "residual_steps": 100,
    } | ({"reach": 2, "filter_bits": 32, "covariance_every": 0} if banded else {})


PAPER = Method(
    "paper",
    stages=(
        pretrain,
        measure_noise,
        redraw_networks,
        train,
        fit_residual_net,
        measure_climate,
        calibrate,
        choose_covariance_interval,
        learn_sensor_limits,
        score_on_validation,
        fit_baselines,
    ),
    defaults=defaults,
    fixed={"linear_start": False},
    unused=("memory", "trial_steps", *OF_RIVALS),
)
