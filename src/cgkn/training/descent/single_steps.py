"""The stages that learn a closed-loop model from the single steps of its state."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from cgkn.blocks import Runs
from cgkn.models.closed_loop import ClosedLoop
from cgkn.recipe import Recipe
from cgkn.training.descent.loop import Descent, Terms
from cgkn.training.descent.stages import STREAMS, cautious, gate, train
from cgkn.training.descent.windows import Windows
from cgkn.training.linear.steps import (
    consecutive,
    fit_linear_step,
    noise_covariance,
    regress_on_states,
)
from cgkn.training.method import Training
from cgkn.training.noise import set_noise
from cgkn.training.runs import joined

# The network's inputs are held within their range in training, and this much beyond it.
MARGIN = 0.3
# The least share by which the network must cut the error of a step, to be worth its cost.
WORTH_KEEPING = 0.03


def _model(training: Training) -> ClosedLoop:
    assert isinstance(training.model, ClosedLoop)
    return training.model


def _states(model: ClosedLoop, runs: Runs) -> np.ndarray:
    """w = [inputs, s] along the joined runs."""
    states = [model.record(run)[:, model.observed :].cpu().numpy() for run in runs]
    return joined(states).astype(states[0].dtype)


@torch.no_grad()
def _step_errors(model: ClosedLoop, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """The states from which a step is known, and what the model misses of that step of s."""
    w = _states(model, runs)
    rows = consecutive(w)
    changes = model.change()(torch.tensor(w[rows], device=model.centre.device)).cpu().numpy()
    errors = (w[rows + 1] - w[rows] - changes)[:, model.inputs :]
    return w[rows].astype(float), errors.astype(float)


def _step_error(model: ClosedLoop, runs: Runs) -> float:
    errors = _step_errors(model, runs)[1]
    return float(np.sqrt(np.sum(errors**2) / max(1, errors.size)))


@torch.no_grad()
def _fit_linear_parts(model: ClosedLoop, runs: Runs, unseen: Runs = ()) -> None:
    """Let the linear paths take what they can of the errors, and measure the noise.

    Q must come from errors out of sample: from those of the regression's own cross-validation or,
    once there is a network, from those on the `unseen` runs.
    """
    weights, errors = fit_linear_step(*_step_errors(model, runs))
    if unseen and not model.is_linear:
        errors = _step_errors(model, unseen)[1]
    model.drift_path.offset[model.inputs :] += torch.tensor(weights[0]).to(model.state_covariance)
    model.drift_path.slope[:, model.inputs :] += torch.tensor(weights[1:]).to(
        model.state_covariance
    )

    u = joined([model.record(run).double().cpu().numpy() for run in runs])
    u1, w = np.split(u[~np.isnan(u[:, model.observed :]).any(1)], [model.observed], 1)
    sensors, misreadings = (
        regress_on_states(w, u1) if model.observed else (np.empty((1 + w.shape[1], 0)), u1)
    )
    model.sensor_path.offset[:], model.sensor_path.slope[:] = (
        torch.tensor(sensors[0]),
        torch.tensor(sensors[1:]),
    )
    R = np.nanmean(misreadings**2, 0)
    noise = torch.block_diag(torch.tensor(R).diag(), torch.tensor(noise_covariance(errors)))
    set_noise(model, noise.to(model.state_covariance))

    anomalies = (w - w.mean(0))[:, model.inputs :]
    model.state_covariance[model.inputs :, model.inputs :] = torch.tensor(
        noise_covariance(anomalies)
    )
    model.climate.state_mean[:] = torch.tensor(np.append(0 * R, w.mean(0)))
    model.climate.state_variance[:] = torch.tensor(np.append(R, w.var(0)) + 1e-12)


@torch.no_grad()
def start_with_linear_steps(training: Training) -> None:
    """Least squares on the steps and on the fixed sensors, with the network silent and clamped."""
    model = _model(training)
    model.network.silence()
    w = _states(model, training.training_runs)
    limits = np.nanmin(w, 0) - MARGIN, np.nanmax(w, 0) + MARGIN
    model.network.bounds[:] = torch.tensor(np.stack(limits))
    _fit_linear_parts(model, training.training_runs)
    training.start = copy.deepcopy(model.state_dict())


def _descent(training: Training, name: str, recipe: Recipe) -> Descent:
    """The loss is the RMS error of a step, whose gradient does not fade as the error falls."""
    model = _model(training)
    w = _states(model, training.training_runs)
    states = torch.tensor(w, device=model.centre.device)
    pairs = Windows(states, consecutive(w), 2, 1, [training.options.seed, STREAMS[name]])

    def loss(step: int) -> Iterator[Terms]:
        before, after = pairs.draw(step, recipe.forecast_windows).unbind(1)
        errors = before + model.change()(before) - after
        yield {"forecast": (errors[:, model.inputs :].square().mean() + 1e-20).sqrt()}

    def validate() -> float:
        return _step_error(model, training.validation_runs)

    judge = validate if training.validation_runs else None
    return Descent(name, recipe, loss, judge, may_keep_first=True)


def _descend(training: Training, name: str, recipe: Recipe) -> None:
    training.descend(partial(_descent, training, name, recipe))


def _gain(training: Training) -> float:
    """The share by which the network cuts the error of a step on the validation rows."""
    start = training.started_model()
    assert isinstance(start, ClosedLoop)
    before = _step_error(start, training.validation_runs)
    return 1 - _step_error(_model(training), training.validation_runs) / before if before else 0.0


def try_the_network(training: Training) -> None:
    """As `cgkn.training.descent.stages.trial` does, so that a linear record costs little time."""
    _descend(training, "trial", cautious(training.recipe))
    gate(training, lambda: _gain(training))


def try_it_undamped(training: Training) -> None:
    """A step that is far from linear needs large weights, which the damped trial cannot reach."""
    if training.enough:
        training.enough = ""
        brief = cautious(training.recipe)
        undamped = replace(training.recipe, steps=brief.steps, validate_every=brief.validate_every)
        _descend(training, "undamped", undamped)
        gate(training, lambda: _gain(training))


def train_the_network(training: Training) -> None:
    train(training, _descend)


def keep_the_network_if_it_gains(training: Training) -> None:
    model = _model(training)
    if training.validation_runs and _gain(training) < WORTH_KEEPING:
        model.load_state_dict(training.start)
    if not model.is_linear:
        _fit_linear_parts(model, training.training_runs, training.validation_runs)
    training.report = replace(training.report, networks_kept=float(not model.is_linear))


def refit_on_all_rows(training: Training) -> None:
    """Let the linear parts learn from the validation rows too."""
    model = _model(training)
    training.keep_unseeing_model()
    if model.is_linear:
        with torch.no_grad():
            for array in model.drift_path.buffers():
                array.zero_()
    _fit_linear_parts(
        model, [*training.training_runs, *training.validation_runs], training.validation_runs
    )
