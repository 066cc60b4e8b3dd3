"""The Kalman filter and smoother of a small linear model, whose rows may have many observations.

With S = H P Hᵀ + R = L Lᵀ, an update whitens the operator, Z = L⁻¹ H, and the innovations, e:

    W = Z P,    μ ← μ + Wᵀ e,    P ← P − Wᵀ W.

The smoother is that of Bryson, Frazier and Bierman, which inverts no covariance of the state. It
carries λ and Λ backwards, and a row's smoothed state is N(μ + P λ, P − P Λ P).
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cgkn.constants import ExtendedConstants
from cgkn.filters.sums import Sums

# The smoother keeps the updates of so many rows, and filters earlier pieces again.
PIECE_ROWS = 256


class Dynamics(NamedTuple):
    """The first entries of the model's state step by the `transition` (k, k) and that row's
    `forcing` (T, k). The others are multiplied by their `memory`. The `noise` is of them all.

    The filter's state goes on with any `sums` of the model's over time.
    """

    transition: np.ndarray
    forcing: np.ndarray
    memory: np.ndarray
    noise: np.ndarray
    sums: Sums

    def times(self, array: np.ndarray, row: int, transposed: bool = False) -> np.ndarray:
        """Multiply an `array` (state, ·) by the transition F to that `row`, or by Fᵀ."""
        k, n, found = len(self.transition), len(self.noise), np.empty(array.shape)
        found[:k] = (self.transition.T if transposed else self.transition) @ array[:k]
        np.multiply(self.memory[:, None], array[k:n], out=found[k:n])
        if self.sums.count:
            summing = self.sums.transition(row)
            summing = summing.T if transposed else summing
            found[n:] = 0
            found += (summing @ array.reshape(len(summing), -1)).reshape(array.shape)
        return found


class Linear(NamedTuple):
    """Row t has the observations from `starts[t]` up to the next, and the last of those count.

    `operator` gives H for a slice of them. The `values` are (N, cases), and all cases share one
    covariance. Each has one of the `variances`, plus any estimated one that `unknown` numbers.
    """

    starts: np.ndarray
    operator: Callable[[slice], np.ndarray]
    values: np.ndarray
    variances: np.ndarray
    unknown: np.ndarray
    counted: np.ndarray


class State(NamedTuple):
    """The `mean` is (state, cases). The estimated `error_variances` rest on their `evidence`."""

    mean: np.ndarray
    covariance: np.ndarray
    error_variances: np.ndarray
    evidence: np.ndarray


class Update(NamedTuple):
    Z: np.ndarray
    W: np.ndarray
    e: np.ndarray


class Analysis(NamedTuple):
    """A row has its `state`, and the `updates` that led to it. Its counted observations have their
    `log_likelihood`, and `innovations` (2, ·) of the first case, above their variances."""

    state: State
    updates: list[Update]
    log_likelihood: float
    innovations: np.ndarray


class Recursion(NamedTuple):
    """A `fresh` one begins with the prior of the first row, and any other with the row before."""

    dynamics: Dynamics
    given: Linear
    constants: ExtendedConstants
    fresh: bool

    def _predicted(self, state: State, row: int) -> State:
        dynamics = self.dynamics
        mean, own = dynamics.times(state.mean, row), slice(len(dynamics.noise))
        mean[: len(dynamics.transition), 0] += dynamics.forcing[row]
        covariance = dynamics.times(dynamics.times(state.covariance, row).T, row)
        covariance[own, own] += dynamics.noise
        return state._replace(mean=mean, covariance=covariance)

    def _noise(self, state: State, own: slice) -> np.ndarray:
        estimated = np.append(state.error_variances, 0)[self.given.unknown[own]]
        return np.asarray(self.given.variances[own] + estimated)

    def _with_errors(self, state: State, own: slice, root: np.ndarray, e: np.ndarray) -> State:
        """Take a step of Fisher scoring on the logarithm of each variance. `root` is L⁻¹."""
        unknown, constants = self.given.unknown[own], self.constants
        if not (chosen := unknown >= 0).any():
            return state
        root, unknown, count = root[:, chosen], unknown[chosen], len(state.evidence)
        precisions = (root**2).sum(0)
        shares = state.error_variances[unknown] * precisions
        excess = np.minimum((e @ root) ** 2 / precisions, constants.largest_square) - 1
        news = np.bincount(unknown, shares**2, count)
        evidence = news + state.evidence * np.exp(-news / constants.remembered)
        step = constants.error_step * np.bincount(unknown, shares * excess, count) / evidence
        variances = state.error_variances * np.exp(step.clip(-1, 1))
        return state._replace(error_variances=variances, evidence=evidence)

    def _updated(self, state: State, own: slice) -> tuple[State, Update, float]:
        H, P = self.given.operator(own), state.covariance
        S = H @ P @ H.T + np.diag(self._noise(state, own))
        root = lapack.dtrtri(np.linalg.cholesky(S), lower=True)[0]
        Z, e = root @ H, root @ (self.given.values[own] - H @ state.mean)
        W = Z @ P
        terms = np.log(root.diagonal()) - (e[:, 0] ** 2 + np.log(2 * np.pi)) / 2
        state = state._replace(mean=state.mean + W.T @ e, covariance=P - W.T @ W)
        likelihood = terms @ self.given.counted[own]
        return self._with_errors(state, own, root, e[:, 0]), Update(Z, W, e), likelihood

    def forward(self, state: State, rows: range) -> Iterator[Analysis]:
        given, size = self.given, len(state.mean)
        for row in rows:
            if row or not self.fresh:
                state = self._predicted(state, row)
            first, stop = given.starts[row : row + 2]
            counted = slice(stop - given.counted[first:stop].sum(), stop)
            H = given.operator(counted)
            expected = np.einsum("ij,ij->i", H @ state.covariance, H) + self._noise(state, counted)
            innovations = np.array([given.values[counted, 0] - H @ state.mean[:, 0], expected])
            updates, total = [], 0.0
            # In batches, the cost grows only linearly with the observations.
            for start in range(first, stop, size):
                state, update, own = self._updated(state, slice(start, min(start + size, stop)))
                updates.append(update)
                total += own
            yield Analysis(state, updates, total, innovations)

    def backward(
        self, first: State, length: int, band: bool
    ) -> Iterator[tuple[int, Analysis, np.ndarray, np.ndarray | None]]:
        """Give each row, the last first, with its analysis, λ and, for a `band`, Λ."""
        pieces = [range(length)[row : row + PIECE_ROWS] for row in range(0, length, PIECE_ROWS)]
        starts = [first]
        for rows in pieces[:-1]:
            *_, last = self.forward(starts[-1], rows)
            starts.append(last.state)
        adjoint = np.zeros(first.mean.shape)
        information = np.zeros(first.covariance.shape) if band else None
        for rows, start in reversed([*zip(pieces, starts, strict=False)]):
            for row, analysis in reversed([*zip(rows, self.forward(start, rows), strict=True)]):
                yield row, analysis, adjoint, information
                for Z, W, e in reversed(analysis.updates):
                    adjoint = adjoint + Z.T @ (e - W @ adjoint)
                    if information is not None:
                        # This is Zᵀ Z + (I − Zᵀ W) Λ (I − Wᵀ Z), in fewer products.
                        X = W @ information
                        half = Z.T @ ((Z + X @ W.T @ Z) / 2 - X)
                        information = information + half + half.T
                back = partial(self.dynamics.times, row=row, transposed=True)
                adjoint = back(adjoint)
                if information is not None:
                    information = back(back(information).T)
