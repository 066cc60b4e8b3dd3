"""The stages that take one model from its first weights to calibrated ones."""

import copy
import logging
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.build import build_model
from cgkn.models.koopman import CGKN
from cgkn.models.polynomial import Polynomial
from cgkn.recipe import Recipe
from cgkn.scoring.protocol import ScoringSet
from cgkn.training.bands.calibration import calibrate, fit_residual_net
from cgkn.training.descent.checkpoints import Checkpoints, fingerprint
from cgkn.training.descent.loop import Stage, run_stage
from cgkn.training.descent.losses import Objective
from cgkn.training.descent.validation import main_error, shrink, validation_error
from cgkn.training.limits import check_feasible
from cgkn.training.linear.polynomials import fit_polynomial
from cgkn.training.linear.start import start_linear
from cgkn.training.noise import estimate_noise
from cgkn.training.runs import Examples, Runs, joined, split_runs, with_mirror_images

# The trial's learning rate as a share of the recipe's, and its weight decay.
TRIAL_RATE, TRIAL_DECAY, TRIAL_VALIDATIONS = 0.4, 0.5, 10
# Training goes on only if the trial brings the validation error below this share of the start's.
WORTH_GOING_ON = 0.95
FEWEST_CALIBRATION_ROWS = 300
_log = logging.getLogger("cgkn")


def set_scaling(model: DynamicalModel, values: np.ndarray) -> None:
    """Modes keep their sizes, which say how much each matters."""
    if not model.recipe.standardise:
        return
    pooled = model.layout.pool(torch.tensor(values)).numpy()
    centre = np.nanmean(pooled, 0)
    scale = np.nanstd(pooled, 0, ddof=1)
    clock = slice(model.given - len(model.spec.clock), model.given)
    centre[clock], scale[clock] = 0, 1
    if model.recipe.modes:
        centre[model.given :], scale[model.given :] = 0, 1
    model.centre.copy_(torch.tensor(centre))
    model.scale.copy_(torch.tensor(scale))


def pretraining(recipe: Recipe) -> Recipe:
    """The recipe of the first stage, which has no DA loss."""
    recipe = replace(recipe, steps=recipe.pretrain_steps, da_weight=0.0)
    if not recipe.one_step_batch:
        return recipe
    single = {"horizon": 2, "stride": 1, "substeps": 1, "accumulate": 1, "integrator": "euler"}
    return replace(recipe, forecast_windows=recipe.one_step_batch, **single)  # type: ignore[arg-type]


def _cautious(recipe: Recipe) -> Recipe:
    """The recipe of the trial. On a noisy record, nearly all that can be learned comes here."""
    steps = min(recipe.trial_steps, recipe.steps)
    return replace(
        recipe,
        steps=steps,
        learning_rate=TRIAL_RATE * recipe.learning_rate,
        weight_decay=max(TRIAL_DECAY, recipe.weight_decay),
        validate_every=max(1, steps // TRIAL_VALIDATIONS),
    )


def end_pretraining(model: DynamicalModel, u: Tensor, seed: int) -> None:
    """Estimate the noise, unless a linear start has, and draw new networks if the recipe asks."""
    recipe = model.recipe
    if isinstance(model, ConditionalGaussianModel) and (
        recipe.pretrain_steps or not recipe.linear_start
    ):
        estimate_noise(model, u)
    if recipe.reinitialise:
        fresh = build_model(model.spec, seed + 1).state_dict()
        networks = {name: tensor for name, tensor in fresh.items() if name.endswith(".weights")}
        model.load_state_dict(networks, strict=False)


def _train_networks(
    model: DynamicalModel,
    examples: Examples,
    held_out: ScoringSet | None,
    seed: int,
    checkpoints: Checkpoints,
    progress: bool,
) -> None:
    """Pre-train without the filter, try all the losses cautiously, and then train on them."""
    recipe = model.recipe
    saved = checkpoints.read()
    first = copy.deepcopy(model)
    validate = partial(validation_error, model, held_out) if held_out else None
    trial = _cautious(recipe)
    rest = replace(recipe, steps=recipe.steps - trial.steps)
    early = pretraining(recipe)
    stages = [
        Stage("pre-training", early, Objective(model, early, examples, [seed, 0])),
        Stage("trial", trial, Objective(model, trial, examples, [seed, 3]), validate),
        Stage("training", rest, Objective(model, rest, examples, [seed, 1]), validate),
    ]
    done = [stage.name for stage in stages].index(saved["stage"]) if saved else 0
    for stage in stages[done:]:
        run_stage(model, stage, checkpoints, saved, progress)
        saved = None
        if stage.name == "pre-training":
            end_pretraining(model, examples.u, seed)
        elif stage.name == "trial" and trial.steps and held_out:
            before, after = (main_error(one, held_out).value for one in (first, model))
            if after > WORTH_GOING_ON * before:
                return


def calibration_runs(runs: Runs, spec: Spec, like: Runs | None = None) -> Runs:
    """The validation part or, if that is too short to calibrate on, the whole record.

    It is the same rows as for the runs `like`, if those are given.
    """
    held_out = split_runs(like or runs, spec)[1]
    labelled = sum((~np.isnan(run[:, spec.given :]).all(1)).sum() for run in held_out)
    enough = labelled >= FEWEST_CALIBRATION_ROWS
    runs = split_runs(runs, spec)[1] if enough else with_mirror_images(runs, spec)
    return [run for run in runs if len(run) > spec.recipe.warm_up + 2]


def regress(spec: Spec, runs: Runs, calibrated: bool = True) -> DynamicalModel:
    """CG-Reg or the linear model, which least squares fits on all the rows at once."""
    model, values = build_model(spec), joined(with_mirror_images(runs, spec))
    assert isinstance(model, Polynomial)
    set_scaling(model, values)
    fit_polynomial(model, model.scaled(values))
    if calibrated:
        calibrate(model, calibration_runs(runs, spec))
    return model


def train_model(
    spec: Spec,
    runs: Runs,
    seed: int = 0,
    device: torch.device | str = "cpu",
    checkpoint: Path | None = None,
    code: str = "",
    progress: bool = False,
) -> DynamicalModel:
    """Fit to runs of values (T, observed, inputs, hidden), where NaN marks a gap.

    With a `checkpoint` path, an interrupted fit resumes to the same result. The checkpoint is
    used only for the same spec, runs, seed and `code`, a digest of the caller's source.
    """
    check_feasible(spec, runs, torch.device(device).type != "cpu")
    if spec.kind in ("cgreg", "linear"):
        return regress(spec, runs)
    recipe = spec.recipe
    model = build_model(spec, seed)
    values = joined(with_mirror_images(runs, spec))
    set_scaling(model, values)
    training, validation = split_runs(runs, spec)
    examples = Examples.of(model, training)
    held_out = ScoringSet(spec, validation) if validation else None
    if recipe.linear_start:
        start_linear(model, examples, seed)
    start = copy.deepcopy(model.to(device))
    examples = examples._replace(u=examples.u.to(device))
    checkpoints = Checkpoints(checkpoint, fingerprint(spec, values, seed, code))
    _train_networks(model, examples, held_out, seed, checkpoints, progress)
    if recipe.linear_start and held_out:
        model, share = shrink(start, model, held_out)
        _log.info(
            "Validation keeps %.0f %% of what the networks add to the linear start.", 100 * share
        )
    if isinstance(model, CGKN):
        fit_residual_net(model, training, seed, progress)
    if isinstance(model, ConditionalGaussianModel):
        calibrate(model, calibration_runs(runs, spec))
    return model
