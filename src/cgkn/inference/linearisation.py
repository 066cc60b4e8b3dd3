"""A model as linear Gaussian transitions of z = [u₁, v], for gaps and for the smoother."""

import torch
from torch import Tensor

from cgkn.filters.joint import Transition, predict
from cgkn.filters.steps import Gaussian, to_dense
from cgkn.models.base import ConditionalGaussianModel

# An estimate that has lost all skill errs by twice the variance of the climate.
VARIANCE_CEILING = 2.0


def linearise(model: ConditionalGaussianModel, state: Gaussian, lost: Tensor) -> Transition:
    """One Euler step from each of T states. It is exact in v, and so wherever u₁ is known.

    At the states marked in `lost` (T,), the slope in u₁ is a central difference over the spread
    of u₁, which is steadier than a ReLU network's derivative.
    """
    m, n, dt = model.observed, model.latent, model.recipe.dt
    u1, v = state.mean.tensor_split([m], -1)
    f1, g1, f2, g2 = (c.double() for c in model.coefficients(u1.to(model.dtype)))
    G = torch.cat([to_dense(g1, n), to_dense(g2, n)], -2)
    identity = torch.eye(m + n, dtype=G.dtype, device=G.device)
    F = identity + dt * torch.nn.functional.pad(G, (m, 0))
    factor = model.noise().factor()
    exact = Transition(
        F, dt * torch.cat([f1, f2], -1), (dt * factor @ factor.T).repeat(len(F), 1, 1)
    )
    if not lost.any():
        return exact

    unsure = Gaussian(state.mean[lost], state.covariance[lost])
    spread = (3 * unsure.covariance.diagonal(dim1=-2, dim2=-1)[:, :m]).clamp(min=1e-4).sqrt()
    shifts = spread[..., None] * identity[:m]
    points = unsure.mean[:, None] + torch.stack([shifts, -shifts])
    above, below = model.drift()(points.to(model.dtype)).double()
    slope = dt * ((above - below) / (2 * spread[..., None])).mT
    F, c, Q = (array[lost] for array in exact)
    F[..., :m] += slope
    c -= (slope @ u1[lost][..., None])[..., 0]
    exact.F[lost], exact.c[lost], exact.Q[lost] = _saturate(model, unsure, Transition(F, c, Q))
    return exact


def _saturate(model: ConditionalGaussianModel, state: Gaussian, step: Transition) -> Transition:
    """Damp towards the climate whatever would grow more uncertain than the climate allows."""
    centre, variance = model.calibration.climate()
    ceiling = VARIANCE_CEILING * variance / model.calibration.innovation_gain
    before = state.covariance.diagonal(dim1=-2, dim2=-1)
    mean, covariance = predict(state, step)
    after = covariance.diagonal(dim1=-2, dim2=-1)
    damping = (torch.maximum(ceiling, before) / after).clamp(max=1).sqrt()
    # Damping the mean twice makes it decay, where damping it once would only stop its growth.
    c = centre + damping**2 * (mean - centre) - damping * (mean - step.c)
    Q = damping[..., None] * step.Q * damping[..., None, :]
    return Transition(damping[..., None] * step.F, c, Q)
