"""The banded filter with its covariance held for some rows. `cgkn._kernels.held` has the scheme."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels import held
from cgkn._kernels.bands import zero_band
from cgkn.models.steps import Filtered, Gaussian, Noise


def held_filter(
    x: Tensor,
    eta: Sequence[Any],
    noise: Noise,
    dt: float,
    start: Gaussian,
    every: int,
    renews: np.ndarray,
    keep_covariances: bool,
) -> Filtered:
    """Filter along the observations x (1 + T, sites), in single precision and without gradients.

    `eta` has the weights, wiring and workspace of a ring's two networks. The covariance is stepped
    over `every` rows in each row that `renews` (T,) marks, and only those rows' are kept.
    """

    def single(tensor: Tensor) -> np.ndarray:
        return np.array(tensor.numpy(force=True), np.float32, order="C")

    sites, q, width = start.covariance.shape
    P = zero_band(sites, q, width // q // 2, np.float32, fixed=True)
    P.values[..., :width] = single(start.covariance)
    mean = single(start.mean).reshape(sites, q)
    R, Q = single(noise.sigma1**2 * dt), single(noise.sigma2**2 * dt).reshape(sites, q)
    means = np.empty((len(renews), sites, q), np.float32)
    covariances = np.empty((renews.sum() * keep_covariances, sites, q, width), np.float32)
    series = single(x[:-1]), single(x.diff(dim=0))
    parts = tuple(held.Part.of(*network) for network in eta)
    work = held.Workspace.sized_for(P, R, Q, every)
    timing = np.float32(dt), every, renews
    held.forward(*series, parts, R, Q, *timing, mean, P, means, covariances, work)

    arrays = means.reshape(len(means), -1), covariances, P.values[..., :width].copy()
    path, kept, last = (torch.as_tensor(array, device=x.device) for array in arrays)
    return Filtered(path, kept if keep_covariances else None, Gaussian(path[-1], last))
