"""The discrete conditional Gaussian filter and its adjoint, in the notation of `filter_parts`."""

from cgkn._kernels.filter_parts import (
    Workspace,
    correction_adjoint,
    forcing_adjoint,
    keep_step,
    mean_as_last_row,
    project,
    symmetrise,
)
from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import (
    Array,
    band_multiply,
    band_start,
    invert_cholesky,
    mirror_lower,
    multiply,
    product_on_band,
    transpose,
    transpose_band,
)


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
        project(G, H[t], X, y[t], n)
        transpose(work.wide_t, G, m, n)
        band_multiply(S, None, H[t], work.wide_t[:n], m, False)
        for i in range(m):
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
            X[i, n] = work.square[i, n] + b[t, i]
        keep_step(X, t, means, covariances)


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
    mean_as_last_row(X_plus, n)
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

    correction_adjoint(X_plus, K, dX, dy, dH, dR, n, work)

    # S = H P Hᵀ + R depends on P too, so dX gains Hᵀ dS H beside Hᵀ [d(HP) | −dy].
    for site in range(sites):
        start = band_start(H, site, n)
        for i in range(observed):
            for k in range(width):
                j = start + k if start + k < n else start + k - n
                H_dense[site * observed + i, j] = H[site, i, k]
    multiply(Z, Z, 1.0, dS[:m, :m], H_dense, n, 0)
    transpose_band(work.H_t, H)
    band_multiply(dX, dX, work.H_t, Z[:m], n + 1, False)
    symmetrise(dX, n, work)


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
        forcing_adjoint(dX, dmeans[t], db[t], dQ)
        _predict_adjoint(A[t], updated[t], dX, dA[t], n, work)
        _update_adjoint(H[t], updated[t], gains[t], dX, dy[t], dH[t], dR, work)
