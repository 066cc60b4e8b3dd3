"""The filter on the CPU: a compiled kernel and its adjoint as one autograd node."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels import euler, kalman
from cgkn._kernels.filter_parts import Workspace
from cgkn._kernels.matrices import padded
from cgkn.models.steps import Filtered, Gaussian, Steps

KERNELS = {"discrete": kalman, "euler": euler}


class _CompiledFilter(torch.autograd.Function):
    """Every argument but R and Q has one leading batch axis."""

    @staticmethod
    def forward(
        ctx: Any, kernel: Any, keep_covariances: bool, taped: bool, *tensors: Tensor
    ) -> Any:
        y, H, A, b, R, Q, mean, covariance = (t.detach().contiguous().numpy() for t in tensors)
        (batch, T, m), n, dtype = y.shape, b.shape[-1], y.dtype
        X, padded_Q = padded((batch, n + 1, n + 1), dtype), padded((n, n + 1), dtype)
        X[:, :n, :n], X[:, :n, n], padded_Q[:n, :n] = covariance, mean, Q
        means = np.empty_like(b)
        covariances = np.empty((batch, T if keep_covariances else 0, n, n), dtype)
        states = padded((batch, T if taped else 1, n + 1, n + 1), dtype, zeroed=False)
        gains = padded((batch, T if taped else 0, m, n + 1), dtype, zeroed=False)
        work = Workspace.sized_for(H, A)
        for i in range(batch):
            outputs = (means[i], covariances[i], states[i], gains[i])
            kernel.forward(y[i], H[i], A[i], b[i], R, padded_Q, X[i], *outputs, work)
        ctx.tape = (kernel, H, A, states, gains)
        without_gradient = torch.from_numpy(covariances), torch.from_numpy(X[:, :n, :n].copy())
        ctx.mark_non_differentiable(*without_gradient)
        return torch.from_numpy(means), *without_gradient

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor, *_: Tensor) -> Any:
        kernel, H, A, states, gains = ctx.tape
        dmeans = gradient.contiguous().numpy()
        batch, T, n = dmeans.shape
        m = H.shape[2] * H.shape[3]
        dtype = H.dtype
        series = (np.empty((batch, T, m), dtype), *map(np.empty_like, (H, A, dmeans)))
        dR, dQ = np.zeros(m, dtype), padded((n, n + 1), dtype)
        dX = padded((batch, n + 1, n + 1), dtype)
        work = Workspace.sized_for(H, A)
        for i in range(batch):
            outputs = (*(array[i] for array in series), dR, dQ, dX[i])
            kernel.adjoint(H[i], A[i], states[i], gains[i], dmeans[i], *outputs, work)
        gradients = (*series, dR, dQ[:n, :n], dX[:, :n, n], dX[:, :n, :n])
        return None, None, None, *map(torch.from_numpy, gradients)


def _check_shapes(steps: Steps, start: Gaussian) -> None:
    """The kernel checks no bounds, so a wrong shape must stop here."""
    *times, sites, observed, H_width = steps.H.shape
    latent, A_width = steps.A.shape[-2:]
    m = sites * observed
    n = sites * latent
    batch = times[:-1]
    expected = [(*times, m), steps.H.shape, (*times, sites, latent, A_width), (*times, n)]
    expected += [(m,), (n, n), (*batch, n), (*batch, n, n)]
    centred = all(width <= n and width % (2 * latent) == latent for width in (H_width, A_width))
    shapes = [tuple(array.shape) for array in (*steps, *start)]
    if not centred or shapes != expected or len({a.dtype for a in (*steps, *start)}) > 1:
        raise ValueError(f"The filter's arrays disagree in shape or precision: {shapes}.")


def run_in_batches(
    node: Callable[..., Any], steps: Steps, start: Gaussian, keep_covariances: bool
) -> Filtered:
    """Call a kernel's autograd `node`, which wants one batch axis and arrays on the CPU."""
    batch, device = steps.y.shape[:-2], steps.y.device

    def flatten(array: Tensor) -> Tensor:
        return array.reshape(-1, *array.shape[len(batch) :])

    arrays = (*map(flatten, steps[:4]), steps.R, steps.Q, *map(flatten, start))
    taped = torch.is_grad_enabled() and any(array.requires_grad for array in arrays)
    results = node(keep_covariances, taped, *(array.cpu() for array in arrays))
    means, covariances, last = (a.reshape(*batch, *a.shape[1:]).to(device) for a in results)
    kept = covariances if keep_covariances else None
    return Filtered(means, kept, Gaussian(means[..., -1, :], last))


def compiled_filter(
    steps: Steps, start: Gaussian, keep_covariances: bool = False, scheme: str = "discrete"
) -> Filtered:
    """This gives the same result as `loop_filter`, in float32 or float64."""
    _check_shapes(steps, start)
    node = partial(_CompiledFilter.apply, KERNELS[scheme])
    return run_in_batches(node, steps, start, keep_covariances)
