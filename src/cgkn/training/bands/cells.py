"""Calibrating the band of each cell of a field."""

from dataclasses import replace

import numpy as np
import torch

from cgkn.inference.assimilation import assimilate
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.parts.basis import Basis, column_blocks
from cgkn.training.bands.calibration import fit_band
from cgkn.training.linear.modes import cells_of
from cgkn.training.runs import Runs

USUAL_QUANTILE = 0.99


def calibrate_cells(
    basis: Basis, model: ConditionalGaussianModel, runs: Runs, cells: Runs
) -> Basis:
    """Fit each cell's band on the `runs` that the model sees, whose true `cells` are (T, cells)."""
    m, warm_up = model.observed, model.recipe.warm_up
    estimates = [assimilate(model, run[:, : model.given]) for run in runs]
    mean = np.vstack([estimate.mean[warm_up:, m:] for estimate in estimates])
    std = np.vstack([estimate.hidden_spread(m)[warm_up:] for estimate in estimates])
    if np.isnan(mean).any():
        return basis
    counted = [truth[warm_up:] for truth in cells]
    fitted = []
    for block in column_blocks(len(mean), len(basis.centre)):
        part = basis.at(block)
        errors = (cells_of(counted, block) - part.mean(mean)) / np.where(part.scale, part.scale, 1)
        errors[:, part.scale == 0] = 0
        spread = part.spread(std)
        gain, floor = fit_band(torch.tensor(errors), torch.tensor(spread))
        fitted.append([gain.numpy(), np.quantile(spread, USUAL_QUANTILE, 0), floor.numpy()])
    gain, usual, floor = np.concatenate(fitted, 1)
    return replace(basis, gain=gain, usual=usual, floor=floor)
