"""The linear estimate of the hidden variables from the observations and their memory.

    u₂ ≈ [1, x] W,    W = W_ridge + ω (W_filter − W_ridge)

W_ridge is fitted to the DA error itself. W_filter copies the Kalman filter of a first-order
linear model, which has far fewer numbers to learn. Cross-validation sets ω, from 0 to 1.
"""

import numpy as np
import torch

from cgkn.blocks import Runs
from cgkn.filters.assimilation import assimilate
from cgkn.filters.run import run_filter
from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.ridge import with_lags
from cgkn.training.linear.polynomials import can_fit_linear, fit_linear, least_squares
from cgkn.training.linear.ridge import FOLDS, MemoryRegression, fold_of
from cgkn.training.runs import Examples

FILTERED_ROWS = 5000


def _regression(model: AnchoredCGKN, examples: Examples) -> MemoryRegression:
    x, u2 = np.split(examples.u.double().cpu().numpy(), [model.known], 1)
    return MemoryRegression(x, u2, model.memory.levels)


@torch.no_grad()
def _copy_of_the_filter(
    model: AnchoredCGKN, u: torch.Tensor, rows: np.ndarray
) -> np.ndarray | None:
    """W_filter for the linear model of those `rows` of u, unless that has no sound filter."""
    plain = torch.cat([u[:, : model.given], u[:, model.known :]], 1)
    plain[~rows] = torch.nan
    if not can_fit_linear(plain.numpy()):
        return None
    linear = fit_linear(model, plain)
    x = u[-FILTERED_ROWS:, : model.known]
    means = run_filter(linear.steps(x[:, : model.given].nan_to_num()), linear.prior()).means
    if not (means.abs() < model.spec.constants.filter.divergence_limit).all():
        return None
    # After a gap, the filter needs some rows to forget the zeros that stood in for it.
    settled = ~torch.nn.functional.max_pool1d(x.isnan().any(1)[None].double(), 21, 1, 10)[0].bool()
    design = torch.nn.functional.pad(x[1:], (1, 0), value=1.0)[settled[1:]]
    if len(design) < 2 * design.shape[1]:
        return None
    return least_squares(design, means[settled[1:]], ridge=1e-5).numpy()


def fit_direct_path(model: AnchoredCGKN, examples: Examples) -> np.ndarray:
    """W (1 + known, hidden)."""
    ridge = _regression(model, examples)
    u = examples.u.double().cpu()
    folds = fold_of(u[:, model.known :].numpy())
    # No row is in fold FOLDS, so the last copy uses them all.
    copies = [_copy_of_the_filter(model, u, folds != fold) for fold in range(FOLDS + 1)]
    if any(copy is None for copy in copies):
        return ridge.weights

    # The held-out error is quadratic in ω, with its minimum at (step · residual) / ‖step‖².
    along = length = 0.0
    for group in ridge.moments:
        for fold, (gram, cross) in enumerate(zip(group.gram, group.cross, strict=True)):
            start = ridge.held_out[fold][:, group.outputs]
            step = np.asarray(copies[fold])[:, group.outputs] - start
            along += (step * (cross - gram @ start)).sum()
            length += (step * (gram @ step)).sum()
    share = np.clip(along / (length + 1e-300), 0, 1)
    return ridge.weights + share * (np.asarray(copies[-1]) - ridge.weights)


@torch.no_grad()
def update_direct_path(model: AnchoredCGKN, training: Runs, validation: Runs) -> None:
    """Let the direct path learn from the validation rows too, which are the most recent.

    This is a step of recursive least squares on the model's errors e there:
    W += (XᵀX + penalty)⁻¹ Xᵀe, with X over all rows and e zero on the training rows.
    """
    known = model.known
    _, scale = model.units(slice(model.given, None))
    examples = Examples.of(model, training)
    x, u2 = np.split(examples.u.double().cpu().numpy(), [known], 1)
    designs, errors = [x], [0 * u2]
    for run in validation:
        estimate = assimilate(model, run[:, : model.given], band=False)
        if estimate.diverged_at is not None:
            return
        designs.append(model.record(run)[:, :known].double().cpu().numpy())
        errors.append((run[:, model.given :] - estimate.mean[:, model.observed :]) / scale)
        errors[-1][np.isnan(designs[-1]).any(1)] = errors[-1][: model.recipe.scoring.warm_up] = (
            np.nan
        )
    change = _regression(model, examples).refit(np.vstack(designs), np.vstack(errors))
    model.read_path.offset += torch.tensor(change[0]).to(model.read_path.offset)
    model.read_path.slope[:known] += torch.tensor(change[1:]).to(model.read_path.slope)


def residuals(x: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return targets - with_lags(x, np.arange(len(x)), 0) @ weights
