"""The filter written plainly, a step at a time. The faster forms are tested against it."""

from collections.abc import Callable

import torch
from torch import Tensor

from cgkn.models.steps import Filtered, Gaussian, Steps, to_dense

# (μ, P, y, H, A, b, R, Q) -> (μ, P), with vectors as columns.
Step = Callable[..., tuple[Tensor, Tensor]]


def discrete_step(
    mean: Tensor, P: Tensor, y: Tensor, H: Tensor, A: Tensor, b: Tensor, R: Tensor, Q: Tensor
) -> tuple[Tensor, Tensor]:
    """The exact Kalman step of the discretised model. P stays positive at any time step."""
    HP = H @ P
    gain = torch.linalg.solve_ex(HP @ H.mT + R, HP).result.mT
    P = A @ (P - gain @ HP) @ A.mT + Q
    return A @ (mean + gain @ (y - H @ mean)) + b, (P + P.mT) / 2


def euler_step(
    mean: Tensor, P: Tensor, y: Tensor, H: Tensor, A: Tensor, b: Tensor, R: Tensor, Q: Tensor
) -> tuple[Tensor, Tensor]:
    """Forward Euler on the paper's mean and Riccati equations, where g₂ Δt = A − I.

    dμ = (f₂ + g₂μ) dt + P g₁ᵀ (σ₁σ₁ᵀ)⁻¹ (du₁ − (f₁ + g₁μ) dt)
    dP = (g₂P + P g₂ᵀ + σ₂σ₂ᵀ − P g₁ᵀ (σ₁σ₁ᵀ)⁻¹ g₁P) dt
    """
    HP, AP = H @ P, A @ P
    gain = HP.mT / R.diagonal()
    P = AP + AP.mT - P + Q - gain @ HP
    return A @ mean + b + gain @ (y - H @ mean), (P + P.mT) / 2


STEPS: dict[str, Step] = {"discrete": discrete_step, "euler": euler_step}


def loop_filter(
    steps: Steps, start: Gaussian, keep_covariances: bool = False, scheme: str = "discrete"
) -> Filtered:
    """Apply the scheme's step along the time axis."""
    n, step = steps.b.shape[-1], STEPS[scheme]
    series = (steps.y[..., None], to_dense(steps.H, n), to_dense(steps.A, n), steps.b[..., None])
    mean = start.mean[..., None]
    P = start.covariance
    R = torch.diag(steps.R)
    means, covariances = [], []
    for y, H, A, b in zip(*(array.unbind(-3) for array in series), strict=True):
        mean, P = step(mean, P, y, H, A, b, R, steps.Q)
        means.append(mean)
        if keep_covariances:
            covariances.append(P)
    kept = torch.stack(covariances, -3) if keep_covariances else None
    return Filtered(torch.stack(means, -3)[..., 0], kept, Gaussian(mean[..., 0], P))
