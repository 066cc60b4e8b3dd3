"""The variance of a decoded ring, from the blocks of its covariance."""

from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array


@kernel
def ring_variance(jacobians: Array, P: Array, fixed: tuple[int, ...], out: Array) -> None:
    """A hidden variable after site s is the sum of what sites s and s + 1 decode. With their
    Jacobians a and b,

        variance = aᵀ P[s, s] a + 2 aᵀ P[s, s + 1] b + bᵀ P[s + 1, s + 1] b

    `jacobians` (T, sites, 2 k, q) has each site's for the k variables before it and the k after it.
    P is a band (T, sites, q, ·) that radii at least one site, and `out` is (T, sites k).
    `fixed` has q items, so that the loops are unrolled.
    """
    sites, q, k = P.shape[1], len(fixed), jacobians.shape[2] // 2
    own = (P.shape[3] - q) // 2
    for t in range(len(P)):
        for site in range(sites):
            following = site + 1 if site + 1 < sites else 0
            here = P[t, site, :, own:]
            onward = P[t, site, :, own + q :]
            there = P[t, following, :, own:]
            for variable in range(k):
                a, b = jacobians[t, site, k + variable], jacobians[t, following, variable]
                total = 0.0
                for i in range(q):
                    with_a = with_b = P.dtype.type(0)
                    for j in range(q):
                        with_a += here[i, j] * a[j] + onward[i, j] * (b[j] + b[j])
                        with_b += there[i, j] * b[j]
                    total += a[i] * with_a + b[i] * with_b
                out[t, site * k + variable] = total
