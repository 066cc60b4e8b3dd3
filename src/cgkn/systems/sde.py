"""Euler–Maruyama for du = drift(u) dt + σ dW, for one trajectory or an ensemble."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numba import types

from cgkn._kernels.jit import jit

# drift(u, parameters, out) with u and out (variables, members). Passing it by this type, and
# not as a Python object, lets the stepping loop be compiled once and cached.
_STATES, _VECTOR = types.float64[:, ::1], types.float64[::1]
DRIFT = types.void(_STATES, _VECTOR, _STATES)
_STEPPER = types.void(
    types.FunctionType(DRIFT), _VECTOR, _STATES, types.float64[:, :, ::1], types.float64,
    types.intp, types.float64[:, :, ::1],
)  # fmt: skip
STEPS_AT_ONCE = 100_000


@jit(_STEPPER)
def _step_through(
    drift: Callable[..., None],
    parameters: np.ndarray,
    u: np.ndarray,
    kicks: np.ndarray,
    dt: float,
    every: int,
    kept: np.ndarray,
) -> None:
    """Advance u in place, adding one of `kicks` a step, and keep it before every `every` steps."""
    rate = np.empty_like(u)
    for step in range(len(kicks)):
        if step % every == 0:
            kept[step // every] = u
        drift(u, parameters, rate)
        for i in range(u.shape[0]):
            for member in range(u.shape[1]):
                u[i, member] = u[i, member] + rate[i, member] * dt + kicks[step, i, member]


@dataclass(frozen=True)
class SDE:
    """A system with additive noise, stepped at `dt` and sampled every `every` steps."""

    names: tuple[str, ...]
    drift: Any
    parameters: dict[str, float]
    sigma: tuple[float, ...]
    start: tuple[float, ...]
    dt: float = 0.001
    every: int = 10

    @property
    def sample_step(self) -> float:
        return self.dt * self.every

    @property
    def constants(self) -> np.ndarray:
        """The parameters as `drift` takes them."""
        return np.array([*self.parameters.values()])

    def _run(self, u: np.ndarray, samples: int, normal: Callable[..., np.ndarray]) -> np.ndarray:
        """Advance u (variables, members) in place, and return (samples, variables, members)."""
        kept = np.empty((samples, *u.shape))
        amplitude = np.array(self.sigma)[:, None] * np.sqrt(self.dt)
        block = max(1, STEPS_AT_ONCE // (self.every * u.shape[1]))
        for part in np.split(kept, range(block, samples, block)):
            kicks = amplitude * normal((len(part) * self.every, *u.shape))
            _step_through(self.drift, self.constants, u, kicks, self.dt, self.every, part)
        return kept

    def simulate(self, samples: int, seed: int) -> np.ndarray:
        """One trajectory (samples, variables). The authors' data need the legacy generator."""
        start = np.array(self.start)[:, None]
        return self._run(start, samples, np.random.RandomState(seed).standard_normal)[..., 0]

    def advance(self, u: np.ndarray, rng: np.random.Generator) -> None:
        """Take an ensemble (variables, members) to the next sample, in place."""
        self._run(u, 1, rng.standard_normal)

    def ensemble_mean(self, starts: np.ndarray, count: int, members: int, seed: int) -> np.ndarray:
        """The mean path (batch, 1 + count, variables) of an ensemble from each start."""
        normal = np.random.default_rng(seed).standard_normal
        ensembles = (np.repeat(start[:, None], members, 1) for start in starts)
        return np.stack([self._run(u, 1 + count, normal).mean(-1) for u in ensembles])
