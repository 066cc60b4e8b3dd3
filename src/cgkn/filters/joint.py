"""Filtering through gaps, and smoothing, on the joint state z = [u₁, v] of size k = m + n.

Where u₁ is known its variance is zero, and these are the conditional Gaussian filter and its
exact smoother. Where it is missing, the caller linearises the model.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cgkn.filters.steps import Gaussian


class Transition(NamedTuple):
    """z' = F z + c + N(0, Q), with F and Q (..., k, k) and c (..., k)."""

    F: Tensor
    c: Tensor
    Q: Tensor


def predict(state: Gaussian, transition: Transition) -> Gaussian:
    F, c, Q = transition
    return Gaussian((F @ state.mean[..., None])[..., 0] + c, F @ state.covariance @ F.mT + Q)


def observe(state: Gaussian, u1: Tensor) -> Gaussian:
    """Condition one state on the entries of u₁ (m,) that are not NaN, which are then exact."""
    seen = (~u1.isnan()).nonzero()[:, 0]
    rows = state.covariance[seen]
    gain = torch.linalg.solve_ex(rows[:, seen], rows).result.T
    mean, P = state.mean + gain @ (u1[seen] - state.mean[seen]), state.covariance - gain @ rows
    mean[seen], P[seen], P[:, seen] = u1[seen], 0, 0
    return Gaussian(mean, (P + P.T) / 2)


def smooth(filtered: Gaussian, transitions: Transition, after: Gaussian) -> Gaussian:
    """The Rauch–Tung–Striebel pass over T filtered states (T, k).

    `transitions[t]` leads from state t to the next, and `after` is the smoothed state that
    follows the last.
    """
    predicted = predict(filtered, transitions)
    gains = torch.linalg.solve_ex(predicted.covariance, transitions.F @ filtered.covariance)[0].mT
    offsets = filtered.mean - (gains @ predicted.mean[..., None])[..., 0]
    rests = filtered.covariance - gains @ predicted.covariance @ gains.mT
    mean, P = after
    means, covariances = torch.empty_like(offsets), torch.empty_like(rests)
    for t in reversed(range(len(gains))):
        gain = gains[t]
        means[t] = mean = torch.addmv(offsets[t], gain, mean)
        covariances[t] = P = torch.addmm(rests[t], gain @ P, gain.T)
    return Gaussian(means, covariances)
