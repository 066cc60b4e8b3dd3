"""What a model has learned, along a record: its latent state and its coefficients."""

import numpy as np
import torch

from cgkn.filters.steps import to_dense
from cgkn.inference.posterior import Filter
from cgkn.inference.smoothing import smoother_chunks
from cgkn.models.base import ConditionalGaussianModel


def latent_posterior(
    model: ConditionalGaussianModel, given: np.ndarray, smooth: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (T, n) and covariance (T, n, n) of v, filtered or smoothed."""
    n = model.latent
    signals = model.standardised(given)
    moving = Filter(model)
    mean, covariance = np.empty((len(given), n)), np.empty((len(given), n, n))
    chunks = moving.chunks(signals)
    if smooth:
        moving.pieces = []
        for _ in chunks:
            pass
        chunks = smoother_chunks(moving, signals)
    for chunk in chunks:
        z, P = chunk.at(slice(None))
        mean[chunk.rows] = z[:, model.known :].cpu().numpy()
        covariance[chunk.rows] = to_dense(model.blocks.latent_part(P), n).cpu().numpy()
    return mean, covariance


@torch.no_grad()
def coefficients_along(model: ConditionalGaussianModel, given: np.ndarray) -> list[np.ndarray]:
    """f₁, g₁, f₂ and g₂ at each row, as dense arrays. A gap takes the filter's estimate."""
    chunks = Filter(model).chunks(model.standardised(given), covariances=False)
    x = torch.cat([chunk.mean[:, : model.known] for chunk in chunks])
    f1, g1, f2, g2 = model.coefficients_in(x, torch.float64)
    dense = f1, to_dense(g1, model.latent), f2, to_dense(g2, model.latent)
    return [array.cpu().numpy() for array in dense]
