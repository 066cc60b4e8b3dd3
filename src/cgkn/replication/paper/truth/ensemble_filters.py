"""Ensemble Kalman filters, for models that have no conditional Gaussian form."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from numba import typeof, types

from cgkn._kernels import ensemble
from cgkn._kernels.jit import jit
from cgkn._kernels.matrices import Array
from cgkn.systems.sde import DRIFT

NUMBERS_AT_ONCE = 2**16
# drift(u, parameters, out), with u and out (variables, members).
Drift = Callable[[Array, Array, Array], None]


def _filter_rows(
    drift: Drift,
    first: int,
    parameters: Array,
    u: Array,
    observations: Array,
    normals: Array,
    setting: ensemble.Setting,
    mean: Array,
    spread: Array,
    work: ensemble.Workspace,
) -> None:
    """Take the ensemble u through 1 + T `observations`. Its next row is number `first`."""
    rate = np.empty_like(u)
    for t in range(len(normals)):
        for i, row in enumerate(setting.observed):
            u[row].fill(observations[t, i])
        drift(u, parameters, rate)
        increment = observations[t + 1] - observations[t]
        ensemble.step(first + t, u, rate, increment, normals[t], setting, mean[t], spread[t], work)


@cache
def _compiled_rows(*kinds: Any) -> Callable[..., None]:
    """`_filter_rows` for a compiled drift, whose type must be stated so that it can be cached."""
    return jit(types.void(types.FunctionType(DRIFT), *kinds))(_filter_rows)


def enkbf(
    drift: Drift,
    parameters: Array,
    setting: ensemble.Setting,
    observations: Array,
    members: int,
    seed: int,
) -> tuple[Array, Array]:
    """The ensemble Kalman–Bucy filter of Bergemann and Reich (2012), with members starting at 0.

    With g the drift of the observed variables, member j takes the Euler–Maruyama step of u₂ plus
    cov(u₂, g) (σ₁σ₁ᵀ)⁻¹ (Δu₁ − (gⱼ + ḡ) Δt / 2). Returns the mean and spread of the hidden
    variables, each (T, hidden), which are NaN from where the run diverges.

    That explicit step is unstable when cov(g, g) Δt outgrows σ₁σ₁ᵀ. A `damped` gain adds the one
    to the other, as a discrete Kalman filter does, and has the same limit as Δt → 0.

    With a compiled `drift`, the whole loop is compiled. With any other, only each step is.
    """
    m, n = len(setting.observed), len(setting.hidden)
    u = np.zeros((m + n, members))
    work = ensemble.Workspace.sized_for(m, n, members)
    observations = np.array(observations, float, order="C")
    mean, spread = np.zeros((2, len(observations), n))
    # Drawing the noise is most of the work, and PyTorch does it twice as fast as NumPy.
    generator = torch.Generator().manual_seed(seed)
    block = max(1, NUMBERS_AT_ONCE // (n * members))
    for first in range(1, len(observations), block):
        rows = slice(first, first + block)
        normals = torch.randn(len(mean[rows]), n, members, generator=generator).numpy()
        given = observations[first - 1 : rows.stop]
        arguments = first, parameters, u, given, normals, setting, mean[rows], spread[rows], work
        if first == 1:
            compiled = hasattr(drift, "py_func")
            run = _compiled_rows(*map(typeof, arguments)) if compiled else _filter_rows
        run(drift, *arguments)
    diverged = np.logical_or.accumulate(~np.isfinite(spread).all(1))
    mean[diverged] = spread[diverged] = np.nan
    return mean, spread


def square_root_update(ensemble: np.ndarray, observation: np.ndarray, noise: np.ndarray) -> None:
    """Assimilate noisy values of the first m rows of `ensemble` (variables, members), in place.

    The deterministic square-root update: the ensemble's mean and covariance become the Kalman
    posterior's. `noise` (m,) holds the observations' standard deviations.
    """
    m, members = len(observation), ensemble.shape[1]
    mean = ensemble.sum(1) / members
    scale = 1 / (noise * np.sqrt(members - 1))
    Y = (ensemble[:m] - mean[:m, None]) * scale[:, None]
    values, vectors = np.linalg.eigh(Y @ Y.T)
    Y = vectors.T @ Y
    root = np.sqrt(1 + np.maximum(values, 0))
    shift = vectors.T @ ((observation - mean[:m]) * scale) / root**2
    ensemble += (ensemble @ Y.T) @ (shift[:, None] - Y / (root * (1 + root))[:, None])
