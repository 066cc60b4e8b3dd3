"""The classical Runge–Kutta step serves the systems without noise."""

from collections.abc import Callable

import numpy as np


def runge_kutta(rate: Callable[[np.ndarray], np.ndarray], u: np.ndarray, h: float) -> np.ndarray:
    a = rate(u)
    b = rate(u + h / 2 * a)
    c = rate(u + h / 2 * b)
    d = rate(u + h * c)
    return u + h / 6 * (a + 2 * (b + c) + d)
