"""What a model has learned, along a record: its latent state and its coefficients."""

import numpy as np
import torch

from cgkn.filters.steps import to_dense
from cgkn.filters.tracking import Measurements
from cgkn.inference.assimilation import assimilate
from cgkn.inference.measurements import of_series
from cgkn.inference.posterior import Filter
from cgkn.inference.smoothing import smoother_chunks
from cgkn.inference.tracking import Tracking
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.closed_loop import ClosedLoop


def latent_posterior(
    model: ConditionalGaussianModel, given: np.ndarray, smooth: bool, measured: Measurements | None
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (T, n) and covariance (T, n, n) of v, filtered or smoothed."""
    if isinstance(model, ClosedLoop):
        estimate = assimilate(model, given, smooth=smooth, measured=measured)
        assert estimate.covariance is not None
        return estimate.mean[:, model.observed :], estimate.covariance.astype(float)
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


def _closed_loop_coefficients(
    model: ClosedLoop, given: np.ndarray, measured: Measurements | None
) -> list[np.ndarray]:
    """The network is linearised at the filter's mean, and the inputs are taken to stay."""
    m, first = model.observed, model.inputs
    measured = of_series(model, given[:, :m]) if measured is None else measured
    w = np.concatenate([track.means for _, track in Tracking(model).tracks(given, measured)])
    states = torch.tensor(w, dtype=model.dtype, device=model.centre.device)
    change = model.change()(states).double().cpu().numpy()
    slopes = model.network.linearised(states)[1][:, 0].double().cpu().numpy()
    g2 = slopes[..., first:] + model.drift_path.slope[first:, first:].T.cpu().numpy()
    f2 = change[:, first:] - (g2 @ w[:, first:, None])[..., 0]
    slope, offset = (array.cpu().numpy() for array in model.sensor_path.buffers())
    H, expected = slope[first:].T, w @ slope + offset
    u1 = model.standardised(given[:, :m])
    u1 = np.where(np.isnan(u1), expected, u1)
    f1 = w[:, :first] @ slope[:first] + offset + f2 @ H.T - u1
    return [f1, H + H @ g2, f2, g2]


@torch.no_grad()
def noise_covariance(model: ConditionalGaussianModel) -> np.ndarray:
    """Of [du₁, dv], for each unit of time. A closed loop's sensors see the state's noise too."""
    factor = model.noise().factor().cpu().numpy()
    if isinstance(model, ClosedLoop):
        H = model.sensor_path.slope[model.inputs :].T.cpu().numpy()
        factor[: model.observed] += H @ factor[model.observed :]
    return factor @ factor.T


@torch.no_grad()
def coefficients_along(
    model: ConditionalGaussianModel, given: np.ndarray, measured: Measurements | None
) -> list[np.ndarray]:
    """f₁, g₁, f₂ and g₂ at each row, as dense arrays. A gap takes the filter's estimate."""
    if isinstance(model, ClosedLoop):
        return _closed_loop_coefficients(model, given, measured)
    chunks = Filter(model).chunks(model.standardised(given), covariances=False)
    x = torch.cat([chunk.mean[:, : model.known] for chunk in chunks])
    f1, g1, f2, g2 = model.coefficients_in(x, torch.float64)
    dense = f1, to_dense(g1, model.latent), f2, to_dense(g2, model.latent)
    return [array.cpu().numpy() for array in dense]
