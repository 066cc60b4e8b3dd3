"""Choosing the cells of a field that tell most about the rest."""

import numpy as np

from cgkn.errors import CGKNError
from cgkn.models.parts.basis import column_blocks
from cgkn.training.linear.modes import fit_basis

# The error assumed of a sensor, as a share of its cell's variance. It keeps two neighbours from
# looking valuable for their tiny difference.
NOISE_SHARE = 0.01
MODES = 32


def choose_sensors(values: np.ndarray, count: int, allowed: np.ndarray) -> np.ndarray:
    """Some of the `allowed` columns of `values` (T, cells), best first.

    With C the covariance of the field's modes and pⱼ the pattern at cell j, a sensor there
    removes ‖C pⱼ‖² / (pⱼᵀ C pⱼ + noise) of the field's variance. Each round takes the best cell,
    and conditions C on it. Cells with gaps lose in proportion.
    """
    basis = fit_basis([values], [values.shape[1]], max(MODES, 2 * count))
    allowed = allowed & (basis.scale > 0)
    available = np.count_nonzero(allowed)
    if not available:
        raise CGKNError("No cell in the region has values that vary. Widen it.")
    if not 1 <= count <= available:
        raise CGKNError(f"The number of sensors must be from 1 to {available}, not {count}.")
    modes = basis.modes(values)
    modes = modes[~np.isnan(modes).any(1)]
    C = modes.T @ modes / len(modes)
    patterns = basis.patterns
    beyond_modes = basis.weight**2 - (patterns * (C @ patterns)).sum(0)
    noise = np.maximum(beyond_modes, 0) + NOISE_SHARE * basis.weight**2
    blocks = column_blocks(*values.shape)
    uptime = np.concatenate([1 - np.isnan(values[:, block]).mean(0) for block in blocks])

    chosen: list[int] = []
    for _ in range(count):
        links = C @ patterns
        variance = (patterns * links).sum(0) + noise
        gains = np.where(allowed, uptime * (links**2).sum(0) / variance, -1)
        gains[chosen] = -1
        best = int(gains.argmax())
        C -= np.outer(links[:, best], links[:, best]) / variance[best]
        chosen.append(best)
    return np.array(chosen)
