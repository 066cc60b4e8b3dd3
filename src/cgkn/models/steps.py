"""A conditional Gaussian system, and the linear Gaussian steps that observations make of it.

    du₁ = (f₁ + g₁ v) dt + σ₁ dW₁,      dv = (f₂ + g₂ v) dt + σ₂ dW₂

Throughout, m counts observed variables, n latent ones and T steps. Matrices are stored as
bands, (..., sites, rows per site, width): the rows of a site act on `width` consecutive latent
variables centred on it, round a ring. A dense matrix is a band of one site.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Coefficients(NamedTuple):
    """f₁ (..., m), g₁ (band), f₂ (..., n) and g₂ (band), evaluated at observed states."""

    f1: Tensor
    g1: Tensor
    f2: Tensor
    g2: Tensor


class Noise(NamedTuple):
    """Noise levels σ₁ (m,) and σ₂ (n,).

    The paper's noises are independent. For a dense model, a unit lower-triangular `mixing`
    (m + n, m + n) correlates them: the joint noise is mixing @ diag(σ₁, σ₂) dW.
    """

    sigma1: Tensor
    sigma2: Tensor
    mixing: Tensor | None = None

    def factor(self) -> Tensor:
        """The (m + n, m + n) matrix that multiplies dW."""
        sigma = torch.cat([self.sigma1, self.sigma2])
        return torch.diag(sigma) if self.mixing is None else self.mixing * sigma

    def colour(self, white: Tensor) -> Tensor:
        """`white` (..., m + n) times that matrix, which a large ring could not afford to form."""
        scaled = white * torch.cat([self.sigma1, self.sigma2]).to(white)
        return scaled if self.mixing is None else scaled @ self.mixing.T.to(white)


class Gaussian(NamedTuple):
    """A mean (..., n) and a covariance (..., n, n)."""

    mean: Tensor
    covariance: Tensor


class Steps(NamedTuple):
    """y[t] = H[t] v[t] + N(0, diag R) and v[t+1] = A[t] v[t] + b[t] + N(0, Q).

    y is (..., T, m) and b (..., T, n). H and A are bands. R is (m,), and Q is (n, n) or,
    for the banded filter, only its diagonal.
    """

    y: Tensor
    H: Tensor
    A: Tensor
    b: Tensor
    R: Tensor
    Q: Tensor


class Filtered(NamedTuple):
    """The law of v[t+1] given y[0..t].

    `means` is (..., T, n), and `covariances` (..., T, n, n) if they were asked for. A later
    chunk continues from `final`. Gradients are promised for the means only.
    """

    means: Tensor
    covariances: Tensor | None
    final: Gaussian


def band_columns(sites: int, per_site: int, width: int, device: torch.device | None) -> Tensor:
    """Give the variable that each stored column of a band stands for: (sites, width)."""
    first = torch.arange(sites, device=device) * per_site - (width - per_site) // 2
    return (first[:, None] + torch.arange(width, device=device)) % (sites * per_site)


def to_dense(band: Tensor, n: int) -> Tensor:
    """Expand a band to the (..., rows, n) matrix that it stands for."""
    sites, _, width = band.shape[-3:]
    if sites == 1:
        return band.squeeze(-3)
    columns = band_columns(sites, n // sites, width, band.device)[:, None].expand(band.shape)
    return band.new_zeros(*band.shape[:-1], n).scatter_add(-1, columns, band).flatten(-3, -2)


def to_band(matrix: Tensor, sites: int, width: int) -> Tensor:
    """The entries of a square matrix (..., n, n) that lie on a band of that width."""
    rows = matrix.unflatten(-2, (sites, -1))
    columns = band_columns(sites, rows.shape[-2], width, matrix.device)
    return rows.gather(-1, columns[:, None].expand(*rows.shape[:-1], width))


def discretise(
    coefficients: Coefficients, increments: Tensor, noise: Noise, dt: float, banded: bool = False
) -> Steps:
    """One Euler–Maruyama step per sample, given u₁[t+1] − u₁[t] as `increments` (..., T, m)."""
    f1, g1, f2, g2 = coefficients
    per_site, width = g2.shape[-2:]
    own = torch.eye(width, dtype=g2.dtype, device=g2.device)[(width - per_site) // 2 :][:per_site]
    y = increments - f1 * dt
    H = g1 * dt
    A = torch.add(own, g2, alpha=dt)
    b = f2 * dt
    R = noise.sigma1**2 * dt
    if noise.mixing is None:
        variances = noise.sigma2**2 * dt
        return Steps(y, H, A, b, R, variances if banded else torch.diag(variances))

    # Whiten the observations, then move the part of the latent noise that they reveal to the drift.
    m = y.shape[-1]
    identity = torch.eye(m, dtype=y.dtype, device=y.device)
    whiten = torch.linalg.solve_triangular(noise.mixing[:m, :m], identity, upper=False)
    revealed = noise.mixing[m:, :m]
    rest = noise.mixing[m:, m:] * noise.sigma2
    y, H = y @ whiten.T, (H.mT @ whiten.T).mT
    return Steps(y, H, A - (H.mT @ revealed.T).mT, b + y @ revealed.T, R, rest @ rest.T * dt)
