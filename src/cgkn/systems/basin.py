"""The complex Ginzburg–Landau equation, in a walled basin with a round island.

    ∂A/∂t = A + (1 + 1.5i) ∇²A − (1 − 1.2i) |A|² A

The Laplacian has five points, and nothing flows through a coast or a wall.
"""

import numpy as np

SHAPE, ROW, STEPS_A_ROW = (40, 56), 0.5, 10
_Y, _X = np.indices(SHAPE)
SEA = (_Y - 16) ** 2 + (_X - 22) ** 2 > 30


def laplacian(A: np.ndarray) -> np.ndarray:
    down = np.diff(A, axis=-2) * (SEA[1:] & SEA[:-1])
    across = np.diff(A, axis=-1) * (SEA[:, 1:] & SEA[:, :-1])
    total = np.zeros_like(A)
    total[..., :-1, :] += down
    total[..., 1:, :] -= down
    total[..., :-1] += across
    total[..., 1:] -= across
    return total


def _rate(A: np.ndarray) -> np.ndarray:
    return A + (1 + 1.5j) * laplacian(A) - (1 - 1.2j) * (A.real**2 + A.imag**2) * A


def advance(parts: np.ndarray) -> np.ndarray:
    """Give the real and imaginary `parts` (..., 2, y, x) a row later, by midpoint steps."""
    A, h = (parts[..., 0, :, :] + 1j * parts[..., 1, :, :]) * SEA, ROW / STEPS_A_ROW
    for _ in range(STEPS_A_ROW):
        A = A + h * _rate(A + h / 2 * _rate(A))
    return np.stack([A.real, A.imag], -3)


def start(rng: np.random.Generator) -> np.ndarray:
    return 0.1 * rng.standard_normal((2, *SHAPE))
