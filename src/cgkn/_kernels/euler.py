"""The paper's filter, forward Euler on the mean and Riccati equations, and its adjoint.

The notation is that of `filter_parts`, and the arguments are those of `kalman`. With
K = R⁻¹[HP | −e], a step is

    [P | μ] ← A [P | μ] + [(AP)ᵀ − P + Q | b] − (HP)ᵀ K.
"""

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
    states: Array,
    gains: Array,
    work: Workspace,
) -> None:
    """Advance X through all steps. Unless `gains` is empty, keep K and X before each step."""
    m, n = y.shape[1], b.shape[1]
    G, AX, AP_t = work.wide, work.square, work.square_t
    for t in range(len(y)):
        K = gains[t] if len(gains) else work.wide2
        if len(gains):
            for i in range(n):
                for j in range(X.shape[1]):
                    states[t, i, j] = X[i, j]
        project(G, H[t], X, y[t], n)
        for i in range(m):
            precision = 1 / R[i]
            for j in range(G.shape[1]):
                K[i, j] = G[i, j] * precision

        band_multiply(AX, None, A[t], X[:n], n + 1, False)
        transpose(AP_t, AX, n, n)
        for i in range(n):
            for j in range(X.shape[1]):
                X[i, j] = AX[i, j] + AP_t[i, j] - X[i, j] + Q[i, j]
            X[i, n] = AX[i, n] + b[t, i]
        multiply(X, X, -1.0, G[:m, :n].T, K, n + 1, 0)
        for i in range(n):
            means[t, i] = X[i, n]
        mirror_lower(X, n)  # Its tiles run over column n.
        for i in range(n):
            X[i, n] = means[t, i]
        keep_step(X, t, means, covariances)


@kernel
def adjoint(
    H: Array,
    A: Array,
    states: Array,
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
    """Reverse-mode derivative of `forward`."""
    m, n = dy.shape[1], db.shape[1]
    dAX, pulled = work.square, work.square_t
    for t in range(len(dy) - 1, -1, -1):
        X = states[t]
        mean_as_last_row(X, n)
        forcing_adjoint(dX, dmeans[t], db[t], dQ)
        correction_adjoint(X, gains[t], dX, dy[t], dH[t], dR, n, work)

        # AP enters the step twice, so d(AX) = [2 dP | dμ].
        for i in range(n):
            for j in range(dX.shape[1]):
                dAX[i, j] = dX[i, j] + dX[i, j]
            dAX[i, n] = dX[i, n]
        product_on_band(dA[t], 1.0, dAX[:, : n + 1], X, n, work.band_rows)

        # dX ← Aᵀ d(AX) − [dP | 0] + Hᵀ [d(HP) | −dy].
        transpose_band(work.A_t, A[t])
        band_multiply(pulled, None, work.A_t, dAX[:n], n + 1, False)
        for i in range(n):
            for j in range(dX.shape[1]):
                dX[i, j] = pulled[i, j] - dX[i, j]
            dX[i, n] = pulled[i, n]
        transpose_band(work.H_t, H[t])
        band_multiply(dX, dX, work.H_t, work.wide[:m], n + 1, False)
        symmetrise(dX, n, work)
