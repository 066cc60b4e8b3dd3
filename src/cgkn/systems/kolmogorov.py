"""Kolmogorov flow: the vorticity ω of a forced fluid on a periodic square of side 2π.

    ∂ω/∂t + u · ∇ω = ν ∇²ω − α ω − 4 cos 4y

The solver is pseudo-spectral with the two-thirds rule, and takes Runge–Kutta steps. A grid of more
than 64 × 64 cells stands for a larger square, with cells of the same size.
"""

import numpy as np
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

from cgkn.systems.runge_kutta import runge_kutta

SIDE, VISCOSITY, DRAG = 64, 0.01, 0.1
ROW, STEPS_A_ROW = 0.2, 10


def points(side: int = SIDE) -> np.ndarray:
    return 2 * np.pi * np.arange(side) / SIDE


def advance(vorticity: np.ndarray) -> np.ndarray:
    """Give fields (..., y, x) a row later, in their own precision."""
    side, modes = vorticity.shape[-1], rfft2(vorticity)
    ky, kx = np.meshgrid(SIDE * fftfreq(side), SIDE * rfftfreq(side), indexing="ij")
    squares, kept = kx**2 + ky**2, np.maximum(kx, abs(ky)) <= SIDE / 3
    inverse = 1 / np.where(squares, squares, np.inf)
    forcing = rfft2(np.outer(-4 * np.cos(4 * points(side)), np.ones(side)))
    # In two dimensions, u · ∇ω = ∂xy (v² − u²) + (∂xx − ∂yy) u v, which saves a transform.
    factors = 1j * ky * inverse, -1j * kx * inverse, kept * kx * ky, kept * (kx**2 - ky**2)
    to_u, to_v, of_squares, of_product, damping, forcing = (
        array.astype(modes.dtype) for array in (*factors, VISCOSITY * squares + DRAG, forcing)
    )

    def rate(modes: np.ndarray) -> np.ndarray:
        u, v = irfft2(to_u * modes), irfft2(to_v * modes)
        advection = of_squares * rfft2(v * v - u * u) + of_product * rfft2(u * v)
        return np.asarray(advection - damping * modes + forcing)

    modes = modes * kept
    for _ in range(STEPS_A_ROW):
        modes = runge_kutta(rate, modes, ROW / STEPS_A_ROW)
    return np.asarray(irfft2(modes))


def start(rng: np.random.Generator, side: int = SIDE) -> np.ndarray:
    vorticity = rng.standard_normal((side, side))
    return vorticity - vorticity.mean()
