"""Kuramoto–Sivashinsky, uₜ = −u uₓ − uₓₓ − uₓₓₓₓ, on a periodic line.

The solver is spectral, with the ETDRK4 step of Cox and Matthews (2002).
"""

import numpy as np

LENGTH, POINTS = 22.0, 64
STEP, STEPS_A_ROW, SPIN_UP_ROWS = 0.25, 4, 200
X = np.arange(POINTS) * LENGTH / POINTS
WAVENUMBERS = 2 * np.pi / LENGTH * np.arange(POINTS // 2 + 1)
CIRCLE_POINTS = 16


def _advection(modes: np.ndarray) -> np.ndarray:
    """−u uₓ = −(u²)ₓ / 2, from and to Fourier coefficients."""
    return -0.5j * WAVENUMBERS * np.fft.rfft(np.fft.irfft(modes) ** 2)


class Stepper:
    """Steps of length h for Fourier coefficients (..., POINTS / 2 + 1)."""

    def __init__(self, h: float = STEP) -> None:
        growth = h * (WAVENUMBERS**2 - WAVENUMBERS**4)
        self.whole, self.half = np.exp(growth), np.exp(growth / 2)
        # The weights cancel badly near zero, so each is its mean on a circle round the point
        # (Kassam and Trefethen, 2005).
        z = growth[:, None] + np.exp(1j * np.pi * (np.arange(CIRCLE_POINTS) + 0.5) / CIRCLE_POINTS)
        weights = (
            (np.exp(z / 2) - 1) / z,
            (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
            2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
            (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
        )
        self.stage, self.first, self.middle, self.last = (h * w.mean(1).real for w in weights)

    def __call__(self, modes: np.ndarray) -> np.ndarray:
        at_start = _advection(modes)
        a = self.half * modes + self.stage * at_start
        at_a = _advection(a)
        at_b = _advection(self.half * modes + self.stage * at_a)
        at_c = _advection(self.half * a + self.stage * (2 * at_b - at_start))
        forced = self.first * at_start + self.middle * (at_a + at_b) + self.last * at_c
        return self.whole * modes + forced


_step = Stepper()


def advance(u: np.ndarray) -> np.ndarray:
    """States (..., POINTS), one time unit later."""
    modes = np.fft.rfft(u)
    for _ in range(STEPS_A_ROW):
        modes = _step(modes)
    return np.fft.irfft(modes)


def start(seed: int) -> np.ndarray:
    """A state on the attractor. Its spatial mean, which the equation conserves, is zero."""
    u = np.random.default_rng(seed).standard_normal(POINTS)
    u -= u.mean()
    for _ in range(SPIN_UP_ROWS):
        u = advance(u)
    return u
