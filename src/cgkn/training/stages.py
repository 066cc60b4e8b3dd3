"""The stages of fitting one model to one record."""

import copy
import logging
import math
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from cgkn.inference.assimilation import assimilate
from cgkn.inference.forecasts import forecast_paths
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.build import build_model
from cgkn.models.koopman import CGKN
from cgkn.models.polynomial import Polynomial
from cgkn.recipe import Recipe
from cgkn.scoring.metrics import nrmse, nrmse_ratio
from cgkn.scoring.protocol import da_part, path_forecast
from cgkn.training.checkpoints import Checkpoints, fingerprint
from cgkn.training.limits import check_feasible, split_rows
from cgkn.training.linear_start import start_linear
from cgkn.training.loop import Stage, run_stage
from cgkn.training.losses import Objective
from cgkn.training.noise import estimate_noise
from cgkn.training.regression import fit_polynomial
from cgkn.training.uncertainty import calibrate, fit_residual_net

# The trained networks replace the linear start only if their DA error is surely below
# LINEAR_MARGIN − CAUTION / √rows times its error. A short validation record holds few rare events.
LINEAR_MARGIN, CAUTION = 1.04, 2.0
FEWEST_CALIBRATION_ROWS = 300
_log = logging.getLogger("cgkn")


def _da_estimate(model: ConditionalGaussianModel, values: np.ndarray) -> np.ndarray:
    mean = assimilate(model, values[:, : model.observed], band=None).mean
    return da_part(mean, model.observed, model.recipe.warm_up)


def validation_errors(model: DynamicalModel, values: np.ndarray) -> list[float]:
    """The forecast error and, for a model with a filter, the DA error."""
    recipe, forecaster = model.recipe, partial(forecast_paths, model)
    with np.errstate(all="ignore"):
        errors = [nrmse(*path_forecast(values, recipe.horizon, model.spec.scored, forecaster))]
        if isinstance(model, ConditionalGaussianModel):
            truth = da_part(values, model.observed, recipe.warm_up)
            errors.append(nrmse(truth, _da_estimate(model, values)))
    return errors


def set_scaling(model: DynamicalModel, values: np.ndarray) -> None:
    if model.recipe.standardise:
        pooled = model.layout.pool(torch.tensor(values)).numpy()
        model.centre.copy_(torch.tensor(np.nanmean(pooled, 0)))
        model.scale.copy_(torch.tensor(np.nanstd(pooled, 0, ddof=1)))


def pretraining(recipe: Recipe) -> Recipe:
    """The recipe of the first stage, which has no DA loss."""
    recipe = replace(recipe, steps=recipe.pretrain_steps, da_weight=0.0)
    if not recipe.one_step_batch:
        return recipe
    single = {"horizon": 2, "stride": 1, "substeps": 1, "accumulate": 1, "integrator": "euler"}
    return replace(recipe, forecast_windows=recipe.one_step_batch, **single)  # type: ignore[arg-type]


def end_pretraining(model: DynamicalModel, u: Tensor, seed: int) -> None:
    """Estimate the noise, unless a linear start has, and draw new networks if the recipe asks."""
    recipe = model.recipe
    if isinstance(model, ConditionalGaussianModel) and (
        recipe.pretrain_steps or not recipe.linear_start
    ):
        estimate_noise(model, u)
    if recipe.reinitialise:
        fresh = build_model(model.spec, seed + 1).state_dict()
        model.load_state_dict({k: v for k, v in fresh.items() if ".layers." in k}, strict=False)


def _train_networks(
    model: DynamicalModel,
    u: Tensor,
    validation: np.ndarray,
    seed: int,
    checkpoints: Checkpoints,
    progress: bool,
) -> None:
    """Pre-train without the filter, estimate the noise, then train on all the losses."""
    recipe, saved = model.recipe, checkpoints.read()
    complete = ~u.isnan().any(-1).cpu().numpy()

    def score() -> float:
        errors = validation_errors(model, validation)
        _log.debug("Validation errors: %s", errors)
        return math.prod(errors) ** (1 / len(errors))

    if saved is None or saved["stage"] == "pre-training":
        early = pretraining(recipe)
        stage = Stage("pre-training", early, Objective(model, early, u, complete, [seed, 0]))
        run_stage(model, stage, checkpoints, saved, progress)
        saved = None
        end_pretraining(model, u, seed)
    loss = Objective(model, recipe, u, complete, [seed, 1])
    stage = Stage("training", recipe, loss, score if len(validation) else None)
    run_stage(model, stage, checkpoints, saved, progress)


def _beats(model: DynamicalModel, start: DynamicalModel, validation: np.ndarray) -> bool:
    """Whether training was worth it, allowing for the noise in a short validation record."""
    if isinstance(model, ConditionalGaussianModel) and isinstance(start, ConditionalGaussianModel):
        truth = da_part(validation, model.observed, model.recipe.warm_up)
        ratio = nrmse_ratio(truth, *(_da_estimate(m, validation) for m in (model, start)))
        if not ratio.high < LINEAR_MARGIN - CAUTION / math.sqrt(len(truth)):
            return False
    ours, theirs = (math.prod(validation_errors(m, validation)) for m in (model, start))
    return math.isfinite(ours) and not theirs < ours


def calibration_rows(recipe: Recipe, length: int) -> slice:
    """The validation part or, if that is too short to calibrate on, the whole record."""
    validation = split_rows(recipe, length)[1]
    return validation if length - validation.start >= FEWEST_CALIBRATION_ROWS else slice(None)


def fit_model(
    spec: Spec,
    values: np.ndarray,
    seed: int = 0,
    device: torch.device | str = "cpu",
    checkpoint: Path | None = None,
    code: str = "",
    progress: bool = False,
) -> DynamicalModel:
    """Fit to `values` (T, observed then hidden), where NaN marks a gap.

    With a `checkpoint` path, an interrupted fit resumes to the same result. The checkpoint is
    used only for the same spec, values, seed and `code`, a digest of the caller's source.
    """
    check_feasible(spec, values)
    recipe, model = spec.recipe, build_model(spec, seed)
    training, validation = split_rows(recipe, len(values))
    set_scaling(model, values)
    if isinstance(model, Polynomial):
        fit_polynomial(model, model.scaled(values))
    else:
        if recipe.linear_start:
            start_linear(model, model.scaled(values))
        start = copy.deepcopy(model.to(device))
        checkpoints = Checkpoints(checkpoint, fingerprint(spec, values, seed, code))
        u, held_out = model.scaled(values[training]), values[validation]
        _train_networks(model, u, held_out, seed, checkpoints, progress)
        if recipe.linear_start and len(held_out) and not _beats(model, start, held_out):
            _log.warning(
                "Training did not clearly beat the linear fit on validation, so that is kept."
            )
            model = start
        if isinstance(model, CGKN):
            fit_residual_net(model, u, seed, progress)
    if isinstance(model, ConditionalGaussianModel):
        calibrate(model, model.scaled(values[calibration_rows(recipe, len(values))]))
    return model
