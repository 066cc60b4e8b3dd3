"""The filter with a banded covariance: the compiled kernel as an autograd node, and its plain form.

`start.covariance` is a band (..., sites, q, (2 radius + 1) q), and so are the results'. `steps.Q`
is the diagonal (n,). `cgkn._kernels.banded` has the equations.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels import banded
from cgkn._kernels.bands import zero_band
from cgkn.filters.compiled import run_in_batches
from cgkn.models.parts.layout import fewest_sites
from cgkn.models.steps import Filtered, Gaussian, Steps


class _BandedFilter(torch.autograd.Function):
    """Every argument but R and Q has one leading batch axis."""

    @staticmethod
    def forward(ctx: Any, keep_covariances: bool, taped: bool, *tensors: Tensor) -> Any:
        y, H, A, b, R, Q, mean, covariance = (t.detach().contiguous().numpy() for t in tensors)
        (batch, T, m), (sites, q, width) = y.shape, covariance.shape[1:]
        radius = width // q // 2
        b = b.reshape(batch, T, sites, q)
        means, final = np.empty_like(b), np.empty_like(covariance)
        covariances = np.empty((batch, T if keep_covariances else 0, sites, q, width), y.dtype)
        P = zero_band(sites, q, radius, y.dtype, fixed=True)
        tapes = []
        work = banded.Workspace.sized_for(sites, q, radius, y.dtype)
        for i in range(batch):
            P.values[..., :width] = covariance[i]
            tapes.append(banded.Tape.sized_for(T if taped else 1, m, P))
            state = Q.reshape(sites, q), mean[i].reshape(sites, q).copy(), P
            outputs = means[i], covariances[i], tapes[i]
            banded.forward(y[i], H[i], A[i], b[i], R, *state, *outputs, work)
            final[i] = P.values[..., :width]
        ctx.tape = H, A, tapes, work
        without_gradient = torch.from_numpy(covariances), torch.from_numpy(final)
        ctx.mark_non_differentiable(*without_gradient)
        return torch.from_numpy(means).flatten(-2), *without_gradient

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> Any:
        H, A, tapes, work = ctx.tape
        (batch, T, sites, q, _), radius, dtype = A.shape, len(work.P.span), A.dtype
        m, width = sites * H.shape[3], (2 * radius + 1) * q
        dmeans = gradient.contiguous().numpy().reshape(batch, T, sites, q)
        dy, dH, dA, db = np.empty((batch, T, m), dtype), *map(np.empty_like, (H, A, dmeans))
        dR, dQ = np.zeros(m, dtype), np.zeros((sites, q), dtype)
        dmean = np.zeros((batch, sites, q), dtype)
        dcovariance = np.empty((batch, sites, q, width), dtype)
        for i, tape in enumerate(tapes):
            dP = zero_band(sites, q, radius, dtype, fixed=True)
            tape = tape._replace(means=tape.means.copy())
            outputs = dy[i], dH[i], dA[i], db[i], dR, dQ, dmean[i], dP
            banded.adjoint(H[i], A[i], tape, dmeans[i], *outputs, work)
            dcovariance[i] = dP.values[..., :width]
        series = dy, dH, dA, db.reshape(batch, T, -1)
        gradients = *series, dR, dQ.ravel(), dmean.reshape(batch, -1), dcovariance
        return None, None, *map(torch.from_numpy, gradients)


def _check_shapes(steps: Steps, start: Gaussian) -> None:
    """The kernel checks no bounds, so a wrong shape must stop here."""
    *batch, sites, q, width = start.covariance.shape
    times = (*batch, steps.y.shape[-2])
    m = steps.y.shape[-1]
    n = sites * q
    expected = [(*times, m), (*times, sites, m // sites, 3 * q), (*times, sites, q, 5 * q)]
    expected += [(*times, n), (m,), (n,), (*batch, n), (*batch, sites, q, width)]
    shapes = [tuple(array.shape) for array in (*steps, *start)]
    fits = m % sites == 0 and width % (2 * q) == q and sites >= fewest_sites(width // q // 2)
    if not fits or shapes != expected or len({a.dtype for a in (*steps, *start)}) > 1:
        raise ValueError(f"The banded filter's arrays disagree in shape or precision: {shapes}.")


def banded_filter(steps: Steps, start: Gaussian, keep_covariances: bool = False) -> Filtered:
    """Its updates are sequential, so it runs on the CPU whatever device the arrays are on."""
    _check_shapes(steps, start)
    return run_in_batches(_BandedFilter.apply, steps, start, keep_covariances)
