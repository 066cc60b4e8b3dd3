"""`cgkn.kernels.tracking` written plainly, for readings whose errors are known."""

from collections.abc import Callable

import numpy as np

from cgkn.filters.tracking import Dynamics, Measurements
from cgkn.kernels.bridge import SMALLEST_SPREAD
from cgkn.kernels.tracking import ALARM, CAP, MOST_WITNESSES, USUAL


def _predict(
    step: Callable[[np.ndarray], np.ndarray], dynamics: Dynamics, mean: np.ndarray, P: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slope is a central difference over ± √3 standard deviations."""
    P = dynamics.inflation * P
    spread = np.maximum(np.sqrt(3 * P.diagonal()), SMALLEST_SPREAD)
    F = (step(mean + np.diag(spread)) - step(mean - np.diag(spread))).T / (2 * spread)
    grown = F @ P @ F.T + dynamics.system.Q
    allowed = np.maximum(dynamics.system.ceiling, P.diagonal())
    damping = np.sqrt(allowed / np.maximum(grown.diagonal(), allowed))
    centre = dynamics.system.centre
    return centre + damping**2 * (step(mean[None])[0] - centre), grown * np.outer(damping, damping)


def plain_track(
    step: Callable[[np.ndarray], np.ndarray], dynamics: Dynamics, given: Measurements
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The means, covariances and log-likelihoods. `step` takes states (batch, k) one row on."""
    mean, P, surprise, found = dynamics.system.centre, dynamics.climate, 0.0, []
    for t, rows in enumerate(map(slice, given.starts, given.starts[1:])):
        mean, P = _predict(step, dynamics, mean, P) if t else (mean, P)
        H = np.einsum("ij,ijk->ik", given.weights[rows], given.operator[given.columns[rows]])
        e, R = given.values[rows] - H @ mean, np.diag(given.variances[rows])
        variances = (H @ P @ H.T + R).diagonal()
        if len(e):
            squares = np.minimum(e**2 / variances, CAP)
            surprise = max(0.0, surprise + (squares.mean() - USUAL) * min(len(e), MOST_WITNESSES))
        if surprise > ALARM:
            share = (e**2 - variances).sum() / np.trace(H @ dynamics.climate @ H.T)
            P, surprise = P + np.clip(share, 0, 1) * dynamics.climate, ALARM / 2
        S = H @ P @ H.T + R
        gain = np.linalg.solve(S, H @ P).T
        mean, P = mean + gain @ e, P - gain @ H @ P
        misfit = e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]
        found.append((mean, P, -misfit / 2))
    means, covariances, log_likelihoods = map(np.array, zip(*found, strict=True))
    return means, covariances, log_likelihoods
