"""CG-Reg and the linear model, which need no descent."""

from cgkn.training.bands.stages import calibrate, learn_sensor_limits, measure_climate
from cgkn.training.defaults import Settings, Traits
from cgkn.training.linear.stages import regress
from cgkn.training.method import Method


def defaults(traits: Traits, settings: Settings) -> Settings:
    return {
        "dt": 1 / max(traits.correlation_time, 2),
        "correlated_noise": settings["layout"] == "dense",
    }


REGRESSION = Method(
    "regression",
    stages=(regress, measure_climate, calibrate, learn_sensor_limits),
    defaults=defaults,
)
