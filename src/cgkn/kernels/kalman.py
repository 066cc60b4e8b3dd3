"""The discrete conditional Gaussian filter and its adjoint, for dense and banded models.

There are T steps, m observed and n latent variables. H and A are bands (see `matrices`), one
for each step. The mean rides along as column n of the covariance, X = [P | μ], so that one
product moves both.
"""

from typing import NamedTuple

import numpy as np

from cgkn.kernels.jit import kernel
from cgkn.kernels.matrices import (
    Array,
    band_multiply,
    band_start,
    invert_cholesky,
    mirror_lower,
    multiply,
    padded,
    product_on_band,
    transpose,
    transpose_band,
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
def forward(
    y: Array,
    H: Array,
    A: Array,
    b: Array,
    R: Array,
    Q: Array,
    X: Array,
    means: Array,
    covariances: Array,
    updated: Array,
    gains: Array,
    work: Workspace,
) -> None:
    """Advance X through all steps, writing `means` (T, n).

    `covariances` (T, n, n) and `gains` may be empty. If `gains` is not, it and `updated` keep
    what the adjoint needs: S⁻¹[HP | Hμ − y], and X after each update.
    """
    m, n = y.shape[1], b.shape[1]
    G, W, S, L_inverse = work.wide, work.wide2, work.small, work.small2
    for t in range(len(y)):
        # Update: with S = H P Hᵀ + R = L Lᵀ and W = L⁻¹[HP | Hμ − y], X⁺ = X − Wᵀ W.
        band_multiply(G, None, H[t], X[:n], n + 1, False)
        transpose(work.wide_t, G, m, n)
        band_multiply(S, None, H[t], work.wide_t[:n], m, False)
        for i in range(m):
            G[i, n] -= y[t, i]
            S[i, i] += R[i]
        invert_cholesky(L_inverse, S, m)
        multiply(W, None, 1.0, L_inverse[:m, :m], G, n + 1, 0)
        X_plus = updated[t if len(gains) else 0]
        multiply(X_plus, X, -1.0, W[:m, :n].T, W, n + 1, 0)
        if len(gains):
            multiply(gains[t], None, 1.0, L_inverse[:m, :m].T, W, n + 1, 0)

        # Predict: μ = A μ⁺ + b and P = A P⁺ Aᵀ + Q.
        band_multiply(work.square, None, A[t], X_plus[:n], n + 1, False)
        transpose(work.square_t, work.square, n, n)
        band_multiply(X, Q, A[t], work.square_t[:n], n, True)
        mirror_lower(X, n)
        for i in range(n):
            X[i, n] = means[t, i] = work.square[i, n] + b[t, i]
        if len(covariances):
            for i in range(n):
                for j in range(n):
                    covariances[t, i, j] = X[i, j]


@kernel
def _predict_adjoint(
    A: Array, X_plus: Array, dX: Array, dA: Array, n: int, work: Workspace
) -> None:
    """dA = 2 dP A P⁺ + dμ μ⁺ᵀ on the band; then dX becomes [Aᵀ dP A | Aᵀ dμ]."""
    N, N_t = work.square, work.square_t
    transpose_band(work.A_t, A)
    band_multiply(N, None, work.A_t, dX[:n], n + 1, False)
    transpose(N_t, N, n, n)
    for i in range(n):
        N_t[i, n] = dX[i, n] / 2
        X_plus[n, i] = X_plus[i, n]  # With μ⁺ᵀ as row n, one product gives both terms.
    product_on_band(dA, 2.0, N_t[:, : n + 1], X_plus, n, work.band_rows)
    band_multiply(dX, None, work.A_t, N_t[:n], n, True)
    mirror_lower(dX, n)
    for i in range(n):
        dX[i, n] = N[i, n]


@kernel
def _update_adjoint(
    H: Array, X_plus: Array, K: Array, dX: Array, dy: Array, dH: Array, dR: Array, work: Workspace
) -> None:
    """Take dX back through the update. K = S⁻¹[HP | −e], for the innovation e = y − Hμ."""
    sites, observed, width = H.shape
    m, n = len(dy), work.A_t.shape[0] * work.A_t.shape[1]
    Z, H_dense, dS = work.wide, work.wide2, work.small

    multiply(Z, None, 1.0, K[:m, :n], dX, n + 1, 0)  # Its column n is dy.
    transpose(work.wide_t, K, m, n + 1)
    multiply(dS, None, 1.0, Z[:m, : n + 1], work.wide_t, m, 0)
    for i in range(m):
        dy[i] = Z[i, n]
        dR[i] += dS[i, i]
        for j in range(n):  # Z becomes [d(HP) | −dy].
            Z[i, j] = -K[i, n] * dX[j, n] - (Z[i, j] + Z[i, j])
        Z[i, n] = -dy[i]
    product_on_band(dH, 1.0, Z[:, : n + 1], X_plus, n, work.band_rows)

    for site in range(sites):
        start = band_start(H, site, n)
        for i in range(observed):
            for k in range(width):
                j = start + k if start + k < n else start + k - n
                H_dense[site * observed + i, j] = H[site, i, k]
    multiply(Z, Z, 1.0, dS[:m, :m], H_dense, n, 0)
    transpose_band(work.H_t, H)
    band_multiply(dX, dX, work.H_t, Z[:m], n + 1, False)

    # Unless dP is made symmetric at every step, rounding error grows until it is NaN.
    transpose(work.square_t, dX, n, n)
    half = dX.dtype.type(0.5)
    for i in range(n):
        for j in range(n):
            dX[i, j] = half * (dX[i, j] + work.square_t[i, j])


@kernel
def adjoint(
    H: Array,
    A: Array,
    updated: Array,
    gains: Array,
    dmeans: Array,
    dy: Array,
    dH: Array,
    dA: Array,
    db: Array,
    dR: Array,
    dQ: Array,
    dX: Array,
    work: Workspace,
) -> None:
    """Reverse-mode derivative of `forward`: from `dmeans`, fill every other d-array.

    dR and dQ are added to. dX starts at zero and ends as the gradient of the initial [P | μ].
    """
    n = db.shape[1]
    for t in range(len(dy) - 1, -1, -1):
        for i in range(n):
            dX[i, n] += dmeans[t, i]
            db[t, i] = dX[i, n]
            for j in range(dX.shape[1]):
                dQ[i, j] += dX[i, j]
        _predict_adjoint(A[t], updated[t], dX, dA[t], n, work)
        _update_adjoint(H[t], updated[t], gains[t], dX, dy[t], dH[t], dR, work)
