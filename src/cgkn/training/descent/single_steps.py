"""These stages learn a modal model from the single steps of its state."""

from functools import partial

import numpy as np
import torch

from cgkn.blocks import Runs
from cgkn.models.modal import ModalModel
from cgkn.recipe import Recipe
from cgkn.training.descent.loop import Descent, Terms, in_one_part
from cgkn.training.descent.stages import STREAMS
from cgkn.training.descent.trainer import Trainer
from cgkn.training.descent.windows import Windows
from cgkn.training.linear.steps import (
    consecutive,
    fit_linear_step,
    noise_covariance,
    regress_on_states,
)
from cgkn.training.noise import set_noise
from cgkn.training.problem import Problem
from cgkn.training.runs import joined

# The network's inputs are held within their range in training, and this much beyond it.
MARGIN = 0.3


def _states(model: ModalModel, runs: Runs) -> np.ndarray:
    """w = [inputs, s] along the joined runs."""
    states = [model.record(run)[:, model.observed :].cpu().numpy() for run in runs]
    return joined(states).astype(states[0].dtype)


@torch.no_grad()
def _step_errors(model: ModalModel, runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """The states from which a step is known, and what the model misses of that step of s."""
    w = _states(model, runs)
    rows = consecutive(w)
    changes = model.change()(torch.tensor(w[rows], device=model.centre.device)).cpu().numpy()
    errors = (w[rows + 1] - w[rows] - changes)[:, model.inputs :]
    return w[rows].astype(float), errors.astype(float)


def _step_error(model: ModalModel, runs: Runs) -> float:
    errors = _step_errors(model, runs)[1]
    return float(np.sqrt(np.sum(errors**2) / max(1, errors.size)))


@torch.no_grad()
def fit_linear_parts(model: ModalModel, runs: Runs, unseen: Runs = ()) -> None:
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
    model.climatology.state_mean[:] = torch.tensor(np.append(0 * R, w.mean(0)))
    model.climatology.state_variance[:] = torch.tensor(np.append(R, w.var(0)) + 1e-12)


@torch.no_grad()
def start_with_linear_steps(model: ModalModel, runs: Runs) -> None:
    """Fit the steps and the fixed sensors by least squares, with the network silent and clamped."""
    model.network.silence()
    w = _states(model, runs)
    limits = np.nanmin(w, 0) - MARGIN, np.nanmax(w, 0) + MARGIN
    model.network.bounds[:] = torch.tensor(np.stack(limits))
    fit_linear_parts(model, runs)


def descend_on_steps(
    model: ModalModel, problem: Problem, trainer: Trainer, stage: str, recipe: Recipe
) -> None:
    """The loss is the RMS error of a step, whose gradient does not fade as the error falls."""

    def prepare() -> Descent:
        w = _states(model, problem.training_runs)
        states = torch.tensor(w, device=model.centre.device)
        pairs = Windows(states, consecutive(w), 2, 1, [trainer.seed, STREAMS[stage]])

        def loss(step: int) -> Terms:
            before, after = pairs.draw(step, recipe.losses.forecast_windows).unbind(1)
            errors = before + model.change()(before) - after
            return {"forecast": (errors[:, model.inputs :].square().mean() + 1e-20).sqrt()}

        unseen = problem.validation_runs
        return Descent.of(
            stage,
            recipe,
            in_one_part(loss),
            partial(_step_error, model, unseen) if unseen else None,
            True,
        )

    trainer.descend(model, stage, prepare)


def step_gain(start: ModalModel, trained: ModalModel, runs: Runs) -> float:
    """Give the share by which training has cut the error of a step on those `runs`."""
    before = _step_error(start, runs)
    return 1 - _step_error(trained, runs) / before if before else 0.0


@torch.no_grad()
def refit_on_all_rows(model: ModalModel, problem: Problem, trainer: Trainer) -> None:
    """Let the linear parts learn from the validation rows too."""
    if model.is_linear:
        for array in model.drift_path.buffers():
            array.zero_()
    unseen = problem.validation_runs
    fit_linear_parts(model, [*problem.training_runs, *unseen], unseen)
