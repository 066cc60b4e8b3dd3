"""The variance of a decoded ring, from the blocks of its covariance."""

from cgkn.kernels.jit import kernel
from cgkn.kernels.matrices import Array


@kernel
def ring_variance(slopes: Array, P: Array, out: Array) -> None:
    """Hidden variable s is the sum of what sites s and s + 1 decode, with slopes a and b:

        variance = aᵀ P[s, s] a + 2 aᵀ P[s, s + 1] b + bᵀ P[s + 1, s + 1] b

    `slopes` (T, sites, 2, q) has each site's for the variable before it and then the one after.
    P is a band (T, sites, q, ·) that reaches at least one site, and `out` is (T, sites).
    """
    _, sites, q, width = P.shape
    own = (width - q) // 2
    for t in range(len(P)):
        for site in range(sites):
            following = site + 1 if site + 1 < sites else 0
            a, b = slopes[t, site, 1], slopes[t, following, 0]
            here = P[t, site, :, own:]
            onward = P[t, site, :, own + q :]
            there = P[t, following, :, own:]
            total = 0.0
            for i in range(q):
                for j in range(q):
                    total += a[i] * (here[i, j] * a[j] + 2 * onward[i, j] * b[j])
                    total += b[i] * there[i, j] * b[j]
            out[t, site] = total
