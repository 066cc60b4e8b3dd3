"""The stages that least squares does."""

import copy

from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.dnn import DNN
from cgkn.models.polynomial import Polynomial
from cgkn.training.linear.direct_path import update_direct_path
from cgkn.training.linear.polynomials import fit_polynomial
from cgkn.training.linear.start import start_cgkn, start_dnn
from cgkn.training.method import Training
from cgkn.training.noise import estimate_noise


def regress(training: Training) -> None:
    """Fit CG-Reg or the linear model, on all the rows at once, so that none is left to validate."""
    assert isinstance(training.model, Polynomial)
    fit_polynomial(training.model, training.model.scaled(training.values))
    training.validation_runs = []


def measure_noise(training: Training) -> None:
    """Set σ from the quadratic variation of the model's errors in single steps."""
    assert isinstance(training.model, ConditionalGaussianModel)
    estimate_noise(training.model, training.examples.u)


def start_linear(training: Training) -> None:
    """Make the CGKN a linear model with memory, whose networks are silent."""
    assert isinstance(training.model, AnchoredCGKN)
    start_cgkn(training.model, training.examples, training.options.seed)
    training.start = copy.deepcopy(training.model.state_dict())


def start_dnn_linear(training: Training) -> None:
    assert isinstance(training.model, DNN)
    start_dnn(training.model, training.examples)
    training.start = copy.deepcopy(training.model.state_dict())


def clamp_networks(training: Training) -> None:
    """Hold the networks' inputs to their range in training. Beyond it, the linear paths go on.

    This gains nothing on ordinary data, but keeps a wild reading from blowing up g₁ and g₂.
    """
    model, examples = training.model, training.examples
    assert isinstance(model, AnchoredCGKN)
    model.limit_networks(*examples.u[examples.observed, : model.known].aminmax(dim=0))


def learn_from_validation(training: Training) -> None:
    """Let the linear read-out learn from the validation rows too, which are the most recent.

    On a record that drifts, as ageing sensors do, no other stage is worth as much.
    """
    assert isinstance(training.model, AnchoredCGKN)
    if training.validation_runs:
        training.keep_unseeing_model()
        update_direct_path(training.model, training.training_runs, training.validation_runs)
