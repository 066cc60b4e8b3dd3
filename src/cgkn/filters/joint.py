"""This filter bridges gaps, and smooths, on the joint state z = [x, v].

Where x is known its variance is zero, and these are the conditional Gaussian filter and its
exact smoother. Where it is not, the caller linearises the model. All arrays are by site, as in
`cgkn._kernels.joint`: means (sites, q), and bands (sites, q, (2 radius + 1) q). They are NumPy
arrays, since the work is sequential and so belongs on the CPU.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels import bridge, joint
from cgkn._kernels.bands import zero_band, zeros_like
from cgkn._kernels.joint import System


class Transition(NamedTuple):
    """A transition has the next state's `predicted` mean and its Jacobian F, a band."""

    F: np.ndarray
    predicted: np.ndarray


class JointFilter:
    """Holds a `mean` and a `covariance`, and moves them. `observed` counts u₁ at one site.

    Means are float64, and every band has the precision of that `covariance`.
    """

    def __init__(
        self, mean: np.ndarray, covariance: np.ndarray, system: System, observed: int
    ) -> None:
        sites, q, self._width = covariance.shape
        self.mean = mean.copy()
        self._system = system
        self._observed = observed
        self._P = zero_band(sites, q, self._width // q // 2, covariance.dtype, fixed=sites > 1)
        self.covariance[:] = covariance
        self._work = joint.Workspace.sized_for(self._P, 2 if sites > 1 else 0, sites * observed)
        self._F = self._work.F.values[..., : (2 * len(self._work.F.span) + 1) * q]

    @property
    def covariance(self) -> np.ndarray:
        return self._P.values[..., : self._width]

    def predict(self, transition: Transition) -> np.ndarray:
        """Take one step. Returns the F that was used, which in a long gap is damped."""
        self._F[:], self.mean[:] = transition
        joint.predict(self.mean, self._P, self._observed, self._system, self._work)
        return self._F

    def observe(self, u1: np.ndarray) -> None:
        """Condition on the entries of u₁ (m,) that are not NaN, which are then exact."""
        joint.observe(self.mean, self._P, self._by_site(u1), self._system, self._work)

    def bridge(
        self, u1: np.ndarray, inputs: np.ndarray, drift: bridge.Drift, dt: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Linearise, predict and observe along T rows: the means (T, k) and the covariances."""
        means = np.empty((len(u1), self.mean.size))
        covariances = np.empty((len(u1), *self.covariance.shape), self.covariance.dtype)
        given = self._by_site(u1), np.array(inputs, order="C")
        work = bridge.Workspace.sized_for(drift), self._work
        state = self.mean, self._P
        bridge.forward(*given, *state, drift, float(dt), self._system, means, covariances, *work)
        return means, covariances

    def smooth(
        self,
        means: np.ndarray,
        covariances: np.ndarray,
        transitions: Transition,
        u1: np.ndarray,
        adjoint: list[np.ndarray],
    ) -> None:
        """Smooth T filtered states in place. `transitions[t]` and `u1[t]` lead on from state t.

        The `adjoint` is what later rows tell of the state after the last: the gradient and the
        curvature of their log-likelihood. It is changed into the same for the first state.
        """
        curvature = zeros_like(self._P, len(self._P.span))
        curvature.values[..., : self._width] = adjoint[1]
        F, predicted = (np.ascontiguousarray(array) for array in transitions)
        arrays = means, covariances, F, predicted, self._by_site(u1), adjoint[0], curvature
        joint.smooth(*arrays, self._P, self._system, self._work)
        adjoint[1][:] = curvature.values[..., : self._width]

    def _by_site(self, u1: np.ndarray) -> np.ndarray:
        return np.array(u1, float, order="C").reshape(*u1.shape[:-1], -1, self._observed)
