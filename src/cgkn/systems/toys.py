"""Small noisy systems that are not in the paper, for trying the defaults on."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

SUBSTEPS = 5


def _integrate(
    drift: Callable[..., Sequence[float]],
    start: dict[str, float],
    sigma: float,
    step: float,
    rows: int,
    seed: int,
) -> pd.DataFrame:
    """Euler–Maruyama, with `SUBSTEPS` steps to a row."""
    normal = np.random.default_rng(seed).standard_normal((rows, SUBSTEPS, len(start)))
    state, states, h = np.array([*start.values()], float), [], step / SUBSTEPS
    for kicks in sigma * h**0.5 * normal:
        for kick in kicks:
            state = state + np.array(drift(*state)) * h + kick
        states.append(state)
    return pd.DataFrame(states, pd.Index(np.arange(rows) * step, name="time"), list(start))


def lorenz63_drift(x: float, y: float, z: float) -> tuple[float, float, float]:
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def lorenz63(rows: int, seed: int = 0) -> pd.DataFrame:
    """Lorenz 63 with noise of level 2, and a row each 0.02."""
    return _integrate(lorenz63_drift, {"x": 1, "y": 1, "z": 25}, 2, 0.02, rows, seed)


def predator_prey(rows: int, seed: int = 0) -> pd.DataFrame:
    """Rosenzweig–MacArthur, stepped in logarithms so that both populations stay positive."""

    def drift(prey: float, predators: float) -> tuple[float, float]:
        eaten = 1 / (1 + np.exp(prey))
        return 1 - np.exp(prey) / 4 - np.exp(predators) * eaten, 1 - eaten - 0.5

    return _integrate(drift, {"prey": 0, "predators": 0}, 0.1, 0.25, rows, seed).map(np.exp)
