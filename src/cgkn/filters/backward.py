"""The backward pass of a dense linear Gaussian model smooths a filter's states, and samples them.

With G = P Fᵀ P̂⁻¹ for the next row's prior (μ̂, P̂), Rauch, Tung and Striebel's smoother is

    μ += G (μ' − μ̂),    P += G (P' − P̂) Gᵀ,

and given a draw z' of the next state, this one is N(μ + G (z' − μ̂), P − G F P).
"""

from typing import NamedTuple

import numpy as np

# Inputs and exact observations leave a covariance singular.
_JITTER = 1e-13


class Linearised(NamedTuple):
    """Some `rows` have the filter's `means` (T, k) and `covariances`. The step on from each has one
    of the `jacobians`, and gives the next row the `predicted` mean and one of the `priors`."""

    rows: slice
    means: np.ndarray
    covariances: np.ndarray
    jacobians: np.ndarray
    predicted: np.ndarray
    priors: np.ndarray

    @classmethod
    def last(cls, length: int, mean: np.ndarray, covariance: np.ndarray) -> "Linearised":
        """A record's last row learns nothing from the future, as if its Jacobian were zero."""
        k = len(mean)
        arrays = mean, covariance, np.zeros((k, k)), np.zeros(k), np.eye(k)
        return cls(slice(length - 1, length), *(np.array(array[None], float) for array in arrays))

    def gains(self) -> np.ndarray:
        priors = self.priors + _JITTER * np.eye(self.priors.shape[-1])
        return np.linalg.solve(priors, self.jacobians @ self.covariances).swapaxes(1, 2)


def normal_draws(covariances: np.ndarray, members: int, rng: np.random.Generator) -> np.ndarray:
    """Draw (T, members, k) about zero."""
    symmetric = (covariances + covariances.swapaxes(1, 2)) / 2
    try:
        roots = np.linalg.cholesky(symmetric + _JITTER * np.eye(symmetric.shape[-1]))
    except np.linalg.LinAlgError:  # Rounding and localisation leave negative eigenvalues.
        values, vectors = np.linalg.eigh(symmetric)
        roots = vectors * np.sqrt(values.clip(min=0))[:, None]
    return rng.standard_normal((len(roots), members, roots.shape[-1])) @ roots.swapaxes(1, 2)


class BackwardPass:
    """It takes the pieces of a record from the last row to the first, so memory does not grow."""

    def __init__(self) -> None:
        self._mean = self._covariance = self._draws = np.zeros(1)

    def smooth(self, piece: Linearised, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give the piece's means and covariances, given the whole record."""
        means, covariances = piece.means.copy(), piece.covariances.copy()
        for t, gain in reversed(list(enumerate(gains))):
            means[t] += gain @ (self._mean - piece.predicted[t])
            covariances[t] += gain @ (self._covariance - piece.priors[t]) @ gain.T
            self._mean, self._covariance = means[t], covariances[t]
        return means, covariances

    def sample(
        self, piece: Linearised, gains: np.ndarray, members: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Give the piece's part (T, members, k) of whole paths."""
        left_open = piece.covariances - gains @ piece.jacobians @ piece.covariances
        draws = piece.means[:, None] + normal_draws(left_open, members, rng)
        for t, gain in reversed(list(enumerate(gains))):
            draws[t] += (self._draws - piece.predicted[t]) @ gain.T
            self._draws = draws[t]
        return draws
