"""The methods for a researcher's own model: the paper's losses on all its trainable parameters."""

from dataclasses import replace

from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.training.assessment import fit_baselines, score_on_validation
from cgkn.training.bands.stages import calibrate, learn_sensor_limits, measure_climate
from cgkn.training.defaults import OF_RIVALS
from cgkn.training.descent.stages import pretrain, train
from cgkn.training.linear.stages import measure_noise
from cgkn.training.method import Method
from cgkn.training.methods.paper import PAPER

# The settings of the networks are not among these, since the class may read them.
_UNUSED = ("memory", "trial_steps", "reinitialise", "residual_steps", "reach", *OF_RIVALS[1:])
_OF_THE_FILTER = (
    *("correlated_noise", "sigma1", "sigma2", "scheme", "initial_variance", "filter_bits"),
    *("da_weight", "da_window", "da_windows", "da_warm_up", "da_start", "decode_every"),
    *("autoencoder_weight", "latent_weight", "filtered_windows", "noise_learning_rate", "twins"),
)
_FOR_THE_BAND = measure_climate, calibrate, learn_sensor_limits

WITH_A_FILTER = replace(
    PAPER,
    stages=(pretrain, measure_noise, train, *_FOR_THE_BAND, score_on_validation, fit_baselines),
    unused=_UNUSED,
)
WITHOUT_A_FILTER = replace(
    WITH_A_FILTER.without(measure_noise, *_FOR_THE_BAND), unused=(*_UNUSED, *_OF_THE_FILTER)
)


def own_method(model_class: type[DynamicalModel]) -> Method:
    filters = issubclass(model_class, ConditionalGaussianModel)
    method = WITH_A_FILTER if filters else WITHOUT_A_FILTER
    return replace(method, name=model_class.__name__, model_class=model_class)
