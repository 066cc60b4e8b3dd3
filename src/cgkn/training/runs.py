"""Runs of values (T, observed, inputs, hidden) as training wants them: split, mended and joined."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.blocks import Runs
from cgkn.models.base import DynamicalModel, Spec
from cgkn.training.gaps import fill_short_gaps, measured_rows, mended, slow_sensors

LEAD_IN_DELAYS = 3


def gapless_starts(complete: np.ndarray, length: int) -> np.ndarray:
    """The rows that begin `length` complete rows in a row."""
    gaps = np.concatenate([[0], np.cumsum(~complete)])
    return np.flatnonzero(gaps[length:] == gaps[:-length])


def joined(runs: Runs) -> np.ndarray:
    """One array, with a row of NaN between runs so that nothing reaches across."""
    between = np.full((1, runs[0].shape[1]), np.nan)
    return runs[0] if len(runs) == 1 else np.vstack([a for r in runs for a in (between, r)][1:])


def with_mirror_images(runs: Runs, spec: Spec) -> Runs:
    """The runs, and each again with the signs of the recipe's `mirrored` variables flipped.

    Both are equally likely, and have the same observations. From one of them alone, the DA loss
    would learn to tell the sign from chance features of those observations.
    """
    flipped = [spec.given + spec.hidden.index(name) for name in spec.recipe.dynamics.mirrored]
    images = [run.copy() for run in runs] if flipped else []
    for image in images:
        image[:, flipped] *= -1
    return [*runs, *images]


def split_runs(runs: Runs, spec: Spec) -> tuple[Runs, Runs]:
    """The rows that the optimiser sees, and the later ones that validate it, with any images.

    A run that is cut in two lends its later part some earlier rows, without their hidden values,
    so that the memory is full when the scoring begins.
    """
    recipe = spec.recipe
    total = sum(map(len, runs))
    left = total - round(total * recipe.selection.validation)
    training = []
    validation = []
    for run in runs:
        if left >= len(run):
            training.append(run)
        elif left <= 0:
            validation.append(run)
        else:
            lead_in = min(left, LEAD_IN_DELAYS * sum(recipe.architecture.memory))
            later = run[left - lead_in :].copy()
            later[:lead_in, spec.given :] = np.nan
            training.append(run[:left])
            validation.append(later)
        left -= len(run)
    return with_mirror_images(training, spec), with_mirror_images(validation, spec)


def observed_rows(runs: Runs, observed: int) -> np.ndarray:
    """Mark the rows of the joined runs that a training window may cover."""
    filled = [fill_short_gaps(run[:, :observed], observed) for run in runs]
    return ~np.isnan(joined(filled)).any(1)


def set_scaling(model: DynamicalModel, values: np.ndarray) -> None:
    """Any basis has its own units."""
    if not model.recipe.dynamics.standardise:
        return
    pooled = model.layout.pool(torch.tensor(values)).numpy()
    centre = np.nanmean(pooled, 0)
    scale = np.nanstd(pooled, 0, ddof=1)
    clock = slice(model.given - len(model.spec.clock), model.given)
    centre[clock], scale[clock] = 0, 1
    if model.spec.basis is not None:
        centre[model.given :], scale[model.given :] = model.spec.basis.units()
    model.centre.copy_(torch.tensor(centre))
    model.scale.copy_(torch.tensor(scale))


class Examples(NamedTuple):
    """The scaled record u (T, known + hidden) of joined runs, with its short gaps filled.

    `observed` marks the rows that have all of x, `measured` those where x can be trusted, and
    `labelled` those with any hidden value. `sparse` says whether an observed row lacks one.
    """

    u: Tensor
    observed: np.ndarray
    measured: np.ndarray
    labelled: np.ndarray
    sparse: bool

    @classmethod
    def of(cls, model: DynamicalModel, runs: Runs) -> "Examples":
        m, p = model.observed, model.known
        observations = joined([run[:, :m] for run in runs])
        slow = slow_sensors(observations)
        u = joined([model.record(mended(run, m, model.given, slow)).cpu().numpy() for run in runs])
        observed = ~np.isnan(u[:, :p]).any(1)
        measured = measured_rows(observations, observed)
        u[~measured, p:] = np.nan
        missing = np.isnan(u[:, p:])
        tensor = torch.as_tensor(u, dtype=model.dtype, device=model.centre.device)
        return cls(tensor, observed, measured, ~missing.all(1), bool(missing[observed].any()))
