"""`cgkn._kernels.extended` written plainly, for observations whose errors are stated."""

from itertools import pairwise

import numpy as np


def _predict(step, dynamics, mean, P):
    """The Jacobian is a central difference over ± √3 standard deviations."""
    P, system = dynamics.inflation * P, dynamics.system
    spread = np.maximum(np.sqrt(3 * P.diagonal()), system.smallest_spread)
    F = (step(mean + np.diag(spread)) - step(mean - np.diag(spread))).T / (2 * spread)
    grown = F @ P @ F.T + system.Q
    allowed = np.maximum(system.ceiling, P.diagonal())
    damping = np.sqrt(allowed / np.maximum(grown.diagonal(), allowed))
    anomaly = step(mean[None])[0] - system.centre
    return system.centre + damping**2 * anomaly, grown * np.outer(damping, damping)


def plain_extended_filter(step, model, observations):
    """The means, covariances and log-likelihoods. `step` takes states (batch, k) one row on."""
    dynamics, fixed, basis = model.dynamics(), model.spec.constants.extended, model.spec.basis
    loadings = (basis.patterns * basis.scale / basis.weight).T
    mean, P, total, found = dynamics.system.centre, dynamics.climatology, 0.0, []
    for t, (first, stop) in enumerate(pairwise(observations.starts())):
        mean, P = _predict(step, dynamics, mean, P) if t else (mean, P)
        own = observations.where(slice(first, stop))
        H, cells = loadings[own.sensors], own.sensors
        e = own.values - basis.centre[cells] - H @ mean
        R = np.diag(own.errors**2 + (basis.floor * basis.scale**2)[cells])
        variances = (H @ P @ H.T + R).diagonal()
        if len(e):
            excess = np.minimum(e**2 / variances, fixed.largest_square).mean() - fixed.usual_square
            total = max(0.0, total + excess * min(len(e), fixed.most_counted))
        if total > fixed.alarm:
            share = (e**2 - variances).sum() / np.trace(H @ dynamics.climatology @ H.T)
            P, total = P + np.clip(share, 0, 1) * dynamics.climatology, fixed.alarm / 2
        S = H @ P @ H.T + R
        gain = np.linalg.solve(S, H @ P).T
        mean, P = mean + gain @ e, P - gain @ H @ P
        misfit = e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]
        found.append((mean, P, -misfit / 2))
    return [*map(np.array, zip(*found, strict=True))]
