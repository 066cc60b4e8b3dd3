"""The discrete and the Euler filter share these parts, forwards and in the adjoint.

There are T steps, m observed and n latent variables. H and A are bands (see `matrices`), one
for each step. The mean rides along as column n of the covariance, X = [P | μ], so that one
product moves both. e = y − Hμ is the innovation.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import (
    Array,
    band_multiply,
    multiply,
    padded,
    product_on_band,
    transpose,
)


class Workspace(NamedTuple):
    """Scratch arrays, named by shape: `square` is n x n, `wide` m x n, `small` m x m."""

    square: Array
    square_t: Array
    wide: Array
    wide2: Array
    wide_t: Array
    small: Array
    small2: Array
    band_rows: Array
    H_t: Array
    A_t: Array

    @classmethod
    def sized_for(cls, H: Array, A: Array) -> "Workspace":
        sites, observed, width = H.shape[-3:]
        latent = A.shape[-2]
        m, n = sites * observed, sites * latent
        shapes = [(n + 1, n + 1)] * 2 + [(m, n + 1)] * 2 + [(n + 1, m), (m, m), (m, m)]
        shapes.append((max(observed, latent), max(width, A.shape[-1]) + 16))
        H_t = np.empty((sites, latent, width // latent * observed), A.dtype)
        arrays = [padded(shape, A.dtype) for shape in shapes]
        return cls(*arrays, H_t, np.empty(A.shape[-3:], A.dtype))  # type: ignore[call-arg]


@kernel
def project(G: Array, H: Array, X: Array, y: Array, n: int) -> None:
    """G = [HP | −e]."""
    band_multiply(G, None, H, X[:n], n + 1, False)
    for i in range(len(y)):
        G[i, n] -= y[i]


@kernel
def keep_step(X: Array, t: int, means: Array, covariances: Array) -> None:
    """Copy X to row t of the results. `covariances` may be empty."""
    n = means.shape[1]
    for i in range(n):
        means[t, i] = X[i, n]
    if len(covariances):
        for i in range(n):
            for j in range(n):
                covariances[t, i, j] = X[i, j]


@kernel
def forcing_adjoint(dX: Array, dmean: Array, db: Array, dQ: Array) -> None:
    """Add the loss's gradient for one mean to dX. Both schemes add [Q | b], so that is theirs."""
    n = len(db)
    for i in range(n):
        dX[i, n] += dmean[i]
        db[i] = dX[i, n]
        for j in range(dX.shape[1]):
            dQ[i, j] += dX[i, j]


@kernel
def mean_as_last_row(X: Array, n: int) -> None:
    """With μᵀ as row n, one product [M | x] @ X gives M P + x μᵀ."""
    for i in range(n):
        X[n, i] = X[i, n]


@kernel
def correction_adjoint(
    X: Array, K: Array, dX: Array, dy: Array, dH: Array, dR: Array, n: int, work: Workspace
) -> None:
    """The adjoint of the correction −(HP)ᵀ K, where K = S⁻¹[HP | −e] and S contains R.

    It leaves dS in `work.small` and [d(HP) | −dy] in `work.wide`.
    """
    m = len(dy)
    Z, dS = work.wide, work.small
    multiply(Z, None, 1.0, K[:m, :n], dX, n + 1, 0)  # Its column n is dy.
    transpose(work.wide_t, K, m, n + 1)
    multiply(dS, None, 1.0, Z[:m, : n + 1], work.wide_t, m, 0)
    for i in range(m):
        dy[i] = Z[i, n]
        dR[i] += dS[i, i]
    for j in range(n):
        dX[n, j] = dX[j, n] / 2
    multiply(Z, None, -2.0, K[:m, : n + 1], dX, n, 0)  # d(HP) = −2 K dP + S⁻¹e dμᵀ.
    for i in range(m):
        Z[i, n] = -dy[i]
    product_on_band(dH, 1.0, Z[:, : n + 1], X, n, work.band_rows)


@kernel
def symmetrise(dX: Array, n: int, work: Workspace) -> None:
    """Unless dP is made symmetric at every step, rounding error grows until it is NaN."""
    transpose(work.square_t, dX, n, n)
    half = dX.dtype.type(0.5)
    for i in range(n):
        for j in range(n):
            dX[i, j] = half * (dX[i, j] + work.square_t[i, j])
