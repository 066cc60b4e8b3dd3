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
    control: np.ndarray | None = None,
) -> pd.DataFrame:
    """Euler–Maruyama, with `SUBSTEPS` steps to a row. Any `control` (rows, ·) leads to each row."""
    normal = np.random.default_rng(seed).standard_normal((rows, SUBSTEPS, len(start)))
    state = np.array([*start.values()], float)
    states = []
    h = step / SUBSTEPS
    pushes = np.empty((rows, 0)) if control is None else control
    for kicks, push in zip(sigma * h**0.5 * normal, pushes, strict=True):
        for kick in kicks:
            state = state + np.array(drift(*state, *push)) * h + kick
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


def driven_pendulum(rows: int, seed: int = 0) -> pd.DataFrame:
    """A damped pendulum under a `torque` that is set anew, at random, for each row to come."""

    def drift(angle: float, speed: float, torque: float) -> tuple[float, float]:
        return speed, torque - 4 * np.sin(angle) - 0.5 * angle - speed

    torque = np.random.default_rng([seed, 1]).uniform(-6, 6, (rows + 1, 1))
    states = _integrate(drift, {"angle": 0, "speed": 0}, 0.15, 0.2, rows, seed, torque[:-1])
    return states.assign(torque=torque[1:, 0])


def lorenz63_step(u: np.ndarray) -> np.ndarray:
    """Lorenz 63 without noise, 0.25 later, by RK4 at 0.01. `u` is (3, ...)."""
    x, y, z = u if u.ndim > 1 else u.tolist()
    h = 0.01
    for _ in range(25):
        a = lorenz63_drift(x, y, z)
        b = lorenz63_drift(x + h / 2 * a[0], y + h / 2 * a[1], z + h / 2 * a[2])
        c = lorenz63_drift(x + h / 2 * b[0], y + h / 2 * b[1], z + h / 2 * b[2])
        d = lorenz63_drift(x + h * c[0], y + h * c[1], z + h * c[2])
        x, y, z = (v + h / 6 * (a[i] + 2 * (b[i] + c[i]) + d[i]) for i, v in enumerate((x, y, z)))
    return np.array([x, y, z])
