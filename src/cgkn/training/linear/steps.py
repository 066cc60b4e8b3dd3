"""The linear part of a state's own dynamics."""

from typing import NamedTuple

import numpy as np

from cgkn.training.linear.ridge import MemoryRegression, fold_of

# The share by which the noise's correlations are shrunk, for each mode over the number of rows.
SHRINKAGE = 1.0


class LinearStep(NamedTuple):
    """The change of s in a row is [1, w] `weights` + `errors`, which are out of sample."""

    weights: np.ndarray
    errors: np.ndarray


def consecutive(w: np.ndarray) -> np.ndarray:
    """The rows of w (T, ·) that are complete, and followed by a complete one."""
    complete = ~np.isnan(w).any(1)
    return np.flatnonzero(complete[:-1] & complete[1:])


def regress_on_states(w: np.ndarray, targets: np.ndarray) -> LinearStep:
    """targets ≈ [1, w] weights, by a cross-validated ridge regression."""
    scale = np.sqrt(np.mean(w**2, 0)).clip(min=1e-6)
    regression = MemoryRegression(w / scale, targets, np.zeros(w.shape[1], int))
    design = np.column_stack([np.ones(len(w)), w / scale])
    folds, errors = fold_of(targets), targets.copy()
    for fold, weights in enumerate(regression.held_out):
        errors[folds == fold] -= design[folds == fold] @ weights
    return LinearStep(regression.weights / np.append(1, scale)[:, None], errors)


def fit_linear_step(before: np.ndarray, changes: np.ndarray) -> LinearStep:
    """Regress the `changes` of s on w = [inputs, s]. A short record can tell little more than
    each mode's own decay, so that is fitted freely, and only the rest is penalised."""
    k = changes.shape[1]
    modes = before[:, -k:]
    decay = (modes * changes).sum(0) / (modes**2).sum(0).clip(min=1e-300)
    weights, errors = regress_on_states(before, changes - decay * modes)
    weights[-k:] += np.diag(decay)
    return LinearStep(weights, errors)


def noise_covariance(errors: np.ndarray) -> np.ndarray:
    """Give that of errors (T, k). The fewer the rows, the more its correlations are shrunk."""
    covariance = errors.T @ errors / len(errors)
    share = min(1.0, SHRINKAGE * errors.shape[1] / len(errors))
    return (1 - share) * covariance + np.diag(share * covariance.diagonal() + 1e-12)
