"""The discrete filter, parallel in time: O(log T) batched operations, for GPUs.

The associative form is that of Särkkä and García-Fernández, "Temporal parallelization of
Bayesian smoothers", IEEE Trans. Autom. Control 66 (2021).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cgkn.models.steps import Filtered, Gaussian, Steps, to_dense


class _Span(NamedTuple):
    """A run of steps from state v: its end is N(A v + b, C), its likelihood exp(ηᵀv − vᵀJv/2).

    Time is the first axis and vectors are columns.
    """

    A: Tensor
    b: Tensor
    C: Tensor
    eta: Tensor
    J: Tensor

    def at(self, times: slice) -> "_Span":
        return _Span(*(array[times] for array in self))


def _condition(b: Tensor, C: Tensor, later: _Span) -> tuple[Tensor, Tensor, Tensor]:
    """Carry N(b, C) through `later`. Also return (I + C J)⁻¹."""
    identity = torch.eye(C.shape[-1], dtype=C.dtype, device=C.device)
    shrink = torch.linalg.inv_ex(identity + C @ later.J).inverse
    carried = later.A @ shrink
    end = carried @ C @ later.A.mT + later.C
    return carried @ (b + C @ later.eta) + later.b, (end + end.mT) / 2, shrink


def _join(early: _Span, later: _Span) -> _Span:
    b, C, shrink = _condition(early.b, early.C, later)
    pulled = shrink @ early.A
    eta = pulled.mT @ (later.eta - later.J @ early.b) + early.eta
    J = pulled.mT @ later.J @ early.A + early.J
    return _Span(later.A @ pulled, b, C, eta, (J + J.mT) / 2)


def _interleave(even: Tensor, odd: Tensor) -> Tensor:
    pairs = torch.stack([even[: len(odd)], odd], 1).flatten(0, 1)
    return torch.cat([pairs, even[len(odd) :]])


def _prefixes(spans: _Span) -> tuple[Tensor, Tensor]:
    """The mean and covariance at the end of every span, where span 0 is the prior."""
    if len(spans.b) == 1:
        return spans.b, spans.C
    odd_b, odd_C = _prefixes(_join(spans.at(slice(0, -1, 2)), spans.at(slice(1, None, 2))))
    rest = spans.at(slice(2, None, 2))
    b, C, _ = _condition(odd_b[: len(rest.b)], odd_C[: len(rest.b)], rest)
    even_b, even_C = torch.cat([spans.b[:1], b]), torch.cat([spans.C[:1], C])
    return _interleave(even_b, odd_b), _interleave(even_C, odd_C)


def scan_filter(steps: Steps, start: Gaussian, keep_covariances: bool = False) -> Filtered:
    """This gives the same result as `loop_filter` with the discrete step."""
    n = steps.b.shape[-1]
    H, A = to_dense(steps.H, n), to_dense(steps.A, n)
    weighted = H.mT / steps.R
    spans = (A, steps.b[..., None], steps.Q.expand(A.shape), weighted @ steps.y[..., None])
    nothing = torch.zeros_like(start.covariance)
    prior = (nothing, start.mean[..., None], start.covariance, nothing[..., :1], nothing)
    pairs = zip(prior, (*spans, weighted @ H), strict=True)
    b, C = _prefixes(_Span(*(torch.cat([one[None], rest.movedim(-3, 0)]) for one, rest in pairs)))
    kept = C[1:].movedim(0, -3) if keep_covariances else None
    return Filtered(b[1:, ..., 0].movedim(0, -2), kept, Gaussian(b[-1, ..., 0], C[-1]))
