"""Ensemble Kalman filters, for true models that have no conditional Gaussian form."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from cgkn.progress import progress_bar

NUMBERS_AT_ONCE = 2**16


def _normals(seeds: Sequence[int], shape: tuple[int, int]) -> Iterator[np.ndarray]:
    """Endless draws (runs, *shape). A run's numbers depend on its own seed alone."""
    generators = [np.random.default_rng(seed) for seed in seeds]
    steps = max(1, NUMBERS_AT_ONCE // (len(seeds) * shape[0] * shape[1]))
    while True:
        yield from np.stack([rng.standard_normal((steps, *shape)) for rng in generators], 1)


def enkbf(
    drift: Callable[[np.ndarray], np.ndarray],
    sigma: np.ndarray,
    observations: np.ndarray,
    observed: list[int],
    dt: float,
    members: int,
    seeds: Sequence[int],
    damped: bool = False,
    progress: bool = False,
) -> tuple[np.ndarray, np.ndarray]:
    """The ensemble Kalman–Bucy filter of Bergemann and Reich (2012), with members starting at 0.

    With g the drift of the observed variables, member j takes the Euler–Maruyama step of u₂ plus
    cov(u₂, g) (σ₁σ₁ᵀ)⁻¹ (Δu₁ − (gⱼ + ḡ) Δt / 2). `drift` maps (variables, members) to the same
    shape. There is a run for each seed, and all go side by side. Returns the mean and spread of
    the hidden variables, each (runs, T, hidden), which are NaN from where a run diverges.

    That explicit step is unstable when cov(g, g) Δt outgrows σ₁σ₁ᵀ. A `damped` gain adds the one
    to the other, as a discrete Kalman filter does, and has the same limit as Δt → 0.
    """
    hidden = np.setdiff1d(np.arange(len(sigma)), observed)
    seen = np.array(observed)
    runs = len(seeds)
    columns = np.zeros((len(sigma), runs * members))
    u = columns.reshape(-1, runs, members).swapaxes(0, 1)
    u2 = u[:, hidden]
    increments = np.diff(observations, axis=0)[..., None]
    amplitude = sigma[hidden, None] * np.sqrt(dt)
    variance = sigma[seen] ** 2 * (members - 1)
    average = np.full((members, 1), 1 / members)
    normals = _normals(seeds, (len(hidden), members))
    mean, square = np.zeros((2, len(observations), runs, len(hidden), 1))
    with np.errstate(all="ignore"), progress_bar("EnKBF", len(increments), progress) as bar:
        for t, increment in enumerate(increments):
            u[:, seen], u[:, hidden] = observations[t, :, None], u2
            rate = drift(columns).reshape(-1, runs, members).swapaxes(0, 1)
            g = rate[:, seen]
            g_mean = g @ average
            deviations = (g - g_mean).swapaxes(1, 2)
            gain = (u2 - mean[t]) @ deviations / variance
            if damped:
                stiffness = (g - g_mean) @ deviations * dt / variance
                gain = gain @ np.linalg.inv(np.eye(len(seen)) + stiffness)
            u2 = u2 + rate[:, hidden] * dt + amplitude * next(normals)
            u2 += gain @ (increment - (g + g_mean) * (dt / 2))
            mean[t + 1], square[t + 1] = u2 @ average, u2**2 @ average
            bar.update()
        mean[np.logical_or.accumulate(~np.isfinite(square[..., 0, 0]))] = np.nan
        spread = np.sqrt(np.maximum(square - mean**2, 0) * members / (members - 1))
    return mean[..., 0].swapaxes(0, 1), spread[..., 0].swapaxes(0, 1)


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
