"""Ensemble Kalman filters, for true models that have no conditional Gaussian form."""

from collections.abc import Callable

import numpy as np


def enkbf(
    drift: Callable[[np.ndarray], np.ndarray],
    sigma: np.ndarray,
    observations: np.ndarray,
    observed: list[int],
    dt: float,
    members: int,
    rng: np.random.Generator,
    damped: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The ensemble Kalman–Bucy filter of Bergemann and Reich (2012), with members starting at 0.

    With g the drift of the observed variables, member j takes the Euler–Maruyama step of u₂ plus
    cov(u₂, g) (σ₁σ₁ᵀ)⁻¹ (Δu₁ − (gⱼ + ḡ) Δt / 2). `drift` maps (variables, members) to the same
    shape. Returns the mean and spread of the hidden variables, each (T, hidden).

    That explicit step is unstable when cov(g, g) Δt outgrows σ₁σ₁ᵀ. A `damped` gain adds the one
    to the other, as a discrete Kalman filter does, and has the same limit as Δt → 0.
    """
    hidden = np.setdiff1d(np.arange(len(sigma)), observed)
    seen = np.array(observed)
    u = np.zeros((len(sigma), members))
    u2 = u[hidden]
    increments = np.diff(observations, axis=0)[..., None]
    amplitude = sigma[hidden, None] * np.sqrt(dt)
    variance = sigma[seen] ** 2 * (members - 1)
    average = np.full((members, 1), 1 / members)
    mean, square = np.zeros((2, len(observations), len(hidden), 1))
    with np.errstate(all="ignore"):
        for t, increment in enumerate(increments):
            u[seen], u[hidden] = observations[t, :, None], u2
            rate = drift(u)
            g = rate[seen]
            g_mean = g @ average
            gain = (u2 - mean[t]) @ (g - g_mean).T / variance
            if damped:
                stiffness = (g - g_mean) @ (g - g_mean).T * dt / variance
                gain = gain @ np.linalg.inv(np.eye(len(seen)) + stiffness)
            u2 = u2 + rate[hidden] * dt + amplitude * rng.standard_normal(u2.shape)
            u2 += gain @ (increment - (g + g_mean) * (dt / 2))
            mean[t + 1], square[t + 1] = u2 @ average, u2**2 @ average
            if not np.isfinite(square[t + 1, 0, 0]):
                mean[t + 1 :] = np.nan
                break
        spread = np.sqrt(np.maximum(square - mean**2, 0) * members / (members - 1))
    return mean[..., 0], spread[..., 0]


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
