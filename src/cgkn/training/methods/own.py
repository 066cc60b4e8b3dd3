"""A researcher's own model is trained on the paper's losses, in all its trainable parameters."""

from dataclasses import replace
from functools import partial

from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.training.climatology import measure_climatology
from cgkn.training.defaults import OF_RIVALS
from cgkn.training.descent.stages import descend_on_losses, pretrain
from cgkn.training.descent.trainer import Trainer
from cgkn.training.method import Method, Trained
from cgkn.training.methods.paper import PAPER
from cgkn.training.noise import estimate_noise
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples

# The settings of the networks are not among these, since the class may read them.
_UNUSED = ("memory", "trial_steps", "reinitialise", "residual_steps", "localisation_radius")
_OF_THE_FILTER = (
    *("correlated_noise", "sigma1", "sigma2", "scheme", "initial_variance", "filter_bits"),
    *("da_weight", "da_window", "da_windows", "da_warm_up", "da_start", "decode_every"),
    *("autoencoder_weight", "latent_weight", "filtered_windows", "noise_learning_rate", "folds"),
)


def train(model_class: type[DynamicalModel], problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(model_class, trainer.seed)
    examples = Examples.of(model, problem.training_runs)
    pretrain(model, examples, trainer)
    if isinstance(model, ConditionalGaussianModel):
        estimate_noise(model, examples.u)
    descend_on_losses(model, examples, problem.held_out, trainer, "training", problem.recipe)
    if isinstance(model, ConditionalGaussianModel):
        measure_climatology(model, problem.all_runs)
    return Trained(model)


def own_method(model_class: type[DynamicalModel]) -> Method:
    unused = _UNUSED + OF_RIVALS[1:] + (() if model_class.has_filter else _OF_THE_FILTER)
    own = partial(train, model_class)
    return replace(PAPER, name=model_class.__name__, kind="own", train=own, unused=unused)
