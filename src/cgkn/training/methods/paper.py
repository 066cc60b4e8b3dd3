"""The paper's method trains its CGKN (`cgkn.models.koopman`) from scratch, on its four losses.

The workflow's presets give it the paper's own networks. On other data, the defaults are these.
"""

from cgkn.models.koopman import CGKN
from cgkn.training.climatology import measure_climatology
from cgkn.training.defaults import OF_LOCAL, OF_RIVALS, Settings, Traits
from cgkn.training.descent.residual_net import fit_residual_net
from cgkn.training.descent.stages import descend_on_losses, pretrain, redraw_networks
from cgkn.training.descent.trainer import Trainer
from cgkn.training.feasibility import check_da_loss
from cgkn.training.method import Method, Trained
from cgkn.training.noise import estimate_noise
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples


def train(problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(CGKN, trainer.seed)
    examples = Examples.of(model, problem.training_runs)
    pretrain(model, examples, trainer)
    estimate_noise(model, examples.u)
    redraw_networks(model, trainer.seed)
    descend_on_losses(model, examples, problem.held_out, trainer, "training", problem.recipe)
    fit_residual_net(model, problem.training_runs, trainer)
    measure_climatology(model, problem.all_runs)
    return Trained(model)


def defaults(traits: Traits, settings: Settings) -> Settings:
    banded = settings["layout"] == "ring" and settings["scheme"] == "discrete"
    localised = {"localisation_radius": 2, "filter_bits": 32, "covariance_every": 0}
    return {
        "dt": 1 / max(traits.correlation_time, 2),
        "autoencoder": (48, 48),
        "eta": (48, 48),
        "latent_weight": 0.3,
        "da_weight": 2.0,
        "pretrain_steps": settings["steps"] // 2,
        "residual_steps": 100,
    } | (localised if banded else {})


PAPER = Method(
    "paper",
    "cgkn",
    defaults,
    train,
    checks=(check_da_loss,),
    fixed={"linear_start": False},
    unused=("memory", "trial_steps", *OF_RIVALS, *OF_LOCAL),
)
