"""The discrete filter with its covariance cut off some sites out, and its adjoint.

Observations are taken one at a time, so each touches only its neighbourhood, and the cost is
linear in the number of sites. For one with row h, value y and noise variance R,

    g = P hᵀ,   S = h g + R,   e = y − h μ,   μ ← μ + g e / S,   P ← P − cut(g gᵀ) / S.

Then μ ← A μ + b and P ← cut(A P Aᵀ) + diag(Q). H radii one site each way and A two.
Means are (sites, q), and `bands` describes P and the local vectors.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from cgkn._kernels.bands import (
    Band,
    add_local,
    add_outer,
    add_transposed_product,
    centre_of,
    copy_band,
    guarded_variance,
    inner,
    local_dot,
    local_product,
    multiply_bands,
    radius_of,
    round_ring,
    sandwich,
    shape_of,
    symmetric_product,
    transpose_into,
    width_of,
    zero_band,
    zero_locals,
)
from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array

H_REACH, A_REACH = 1, 2


class Tape(NamedTuple):
    """The adjoint needs these of each step: μ and P after the updates, and g, S and e of each.

    `guarded` marks the updates whose S had to be raised; no gradient goes through that S.
    """

    means: Array
    covariances: Array
    g: Array
    S: Array
    e: Array
    guarded: Array

    @classmethod
    def sized_for(cls, steps: int, m: int, P: Band) -> "Tape":
        (sites, q, _), dtype = P.values.shape, P.values.dtype
        radius = len(P.span)
        return cls(
            np.empty((steps, sites, q), dtype),
            np.empty((steps, sites, q, (2 * radius + 1) * q), dtype),
            zero_locals(steps * m, q, radius, dtype).reshape(steps, m, 1, -1),
            *np.empty((2, steps, m), dtype),
            np.empty((steps, m), bool),
        )  # type: ignore[call-arg]


class Workspace(NamedTuple):
    """Bands as wide as A, as A P and as P, four local vectors, and a spare mean."""

    A: Band
    A_t: Band
    dA_t: Band
    half: Band
    P: Band
    vectors: Array
    mean: Array

    @classmethod
    def sized_for(cls, sites: int, q: int, radius: int, dtype: DTypeLike) -> "Workspace":
        radii = [A_REACH] * 3 + [radius + A_REACH, radius]
        bands = [zero_band(sites, q, own, dtype, fixed=True) for own in radii]
        spare = zero_locals(4, q, radius, dtype), np.empty((sites, q), dtype)
        return cls._make([*bands, *spare])


@inlined
def load_row(h: Array, row: Array, P: Band) -> None:
    start = h[0, centre_of(P) - H_REACH * P.values.shape[1] :]
    for j in range((2 * H_REACH + 1) * shape_of(P)[1]):
        start[j] = row[j]


@kernel
def forward(
    y: Array,
    H: Array,
    A: Array,
    b: Array,
    R: Array,
    Q: Array,
    mean: Array,
    P: Band,
    means: Array,
    covariances: Array,
    tape: Tape,
    work: Workspace,
) -> None:
    """Advance `mean` and P, writing `means` and, unless it is empty, `covariances`.

    A tape of one step is only scratch space.
    """
    (sites, q), g_radius = shape_of(P), radius_of(P) + H_REACH
    h = work.vectors[0]
    width = width_of(P)
    for t in range(len(y)):
        kept = min(t, len(tape.S) - 1)
        for k in range(y.shape[1]):
            site, row = divmod(k, H.shape[2])
            g = tape.g[kept, k]
            load_row(h, H[t, site, row], P)
            local_product(g, h, H_REACH, site, P)
            spread = inner(h, g)
            least = guarded_variance(spread, g, g_radius, site, P)
            S = R[k] + least
            e = y[t, k] - local_dot(h, H_REACH, site, P, mean)
            add_local(mean, e / S, g, g_radius, site, P)
            add_outer(P, mean.dtype.type(-1) / S, g, g_radius, g, site)
            tape.S[kept, k], tape.e[kept, k], tape.guarded[kept, k] = S, e, least > spread
        if len(tape.S) == len(y):
            copy_band(tape.covariances[t], P.values, width)
            for site in range(sites):
                for i in range(q):
                    tape.means[t, site, i] = mean[site, i]

        transition = Band(A[t], work.A.span, P.fixed)
        transpose_into(work.A_t, transition)
        sandwich(P, transition, P, work.A_t, work.half)
        for site in range(sites):
            for i in range(q):
                means[t, site, i] = b[t, site, i]
        add_transposed_product(means[t], work.A_t, mean)
        for site in range(sites):
            own = P.values[site, :, radius_of(P) * q :]
            for i in range(q):
                own[i, i] = abs(own[i, i]) + Q[site, i]  # A cut P can give a negative variance.
                mean[site, i] = means[t, site, i]
        if len(covariances):
            copy_band(covariances[t], P.values, width)


@kernel
def _predict_adjoint(
    A: Array, mean: Array, dmean: Array, dP: Band, dA: Array, work: Workspace
) -> None:
    """dA = 2 dP A P + dμ μᵀ on its band. Then dP ← cut(Aᵀ dP A) and dμ ← Aᵀ dμ."""
    sites, q = shape_of(dP)
    copy_band(work.A.values, A, width_of(work.A))
    transpose_into(work.A_t, Band(A, work.A.span, dP.fixed))
    multiply_bands(work.half, work.A_t, dP, radius_of(work.half))
    multiply_bands(work.dA_t, work.P, work.half, radius_of(work.dA_t))
    symmetric_product(dP, work.half, work.A)
    for site in range(sites):
        for d in range(-A_REACH, A_REACH + 1):
            other = round_ring(site + d, sites)
            block = work.dA_t.values[other, :, (A_REACH - d) * q :]
            out = dA[site, :, (A_REACH + d) * q :]
            for i in range(q):
                weight = dmean[site, i]
                for j in range(q):
                    out[i, j] = block[j, i] + block[j, i] + weight * mean[other, j]
    work.mean.fill(0)
    add_transposed_product(work.mean, work.A, dmean)
    for site in range(sites):
        for i in range(q):
            dmean[site, i] = work.mean[site, i]


@kernel
def _update_adjoint(
    site: int,
    g: Array,
    S: float,
    e: float,
    guarded: bool,
    mean: Array,
    dmean: Array,
    dP: Band,
    dh: Array,
    work: Workspace,
) -> tuple[float, float]:
    """Undo one update of `mean` and `work.P`, and take dμ and dP back through it.

    With w = dP g and a = g · dμ:  de = a / S,  dS = (g · w − a e) / S²,
    dg = (dμ e − 2 w) / S + dS h  and  dh = dS g − de μ + P dg.  Returns de and dS.
    """
    sites, q = shape_of(dP)
    P = work.P
    number = mean.dtype.type
    centre, g_radius = centre_of(P), radius_of(P) + H_REACH
    h, w, dg = work.vectors[0], work.vectors[1], work.vectors[2]
    add_local(mean, -e / S, g, g_radius, site, P)
    add_outer(P, number(1) / S, g, g_radius, g, site)

    local_product(w, g, g_radius, site, dP)
    de = local_dot(g, g_radius, site, P, dmean) / S
    dS = (inner(g, w) / S - de * e) / S
    dspread = number(0) if guarded else dS
    for d in range(-g_radius, g_radius + 1):
        start = centre + d * q
        other = dmean[round_ring(site + d, sites)]
        for i in range(q):
            j = np.uintp(start + i)
            dg[0, j] = (other[i] * e - w[0, j] - w[0, j]) / S + dspread * h[0, j]

    P_dg = work.vectors[3]
    local_product(P_dg, dg, g_radius, site, P)
    for d in range(-H_REACH, H_REACH + 1):
        start = centre + d * q
        other = mean[round_ring(site + d, sites)]
        for i in range(q):
            j = np.uintp(start + i)
            dh[(H_REACH + d) * q + i] = dspread * g[0, j] - de * other[i] + P_dg[0, j]
    add_local(dmean, -de, h, H_REACH, site, P)
    add_outer(dP, number(0.5), dg, g_radius, h, site)
    add_outer(dP, number(0.5), h, H_REACH, dg, site)
    return de, dS


@kernel
def adjoint(
    H: Array,
    A: Array,
    tape: Tape,
    dmeans: Array,
    dy: Array,
    dH: Array,
    dA: Array,
    db: Array,
    dR: Array,
    dQ: Array,
    dmean: Array,
    dP: Band,
    work: Workspace,
) -> None:
    """Reverse-mode derivative of `forward`. It adds to dR and dQ, and uses up the tape's means.

    `dmean` and dP start at zero, and end as the gradients of the initial state.
    """
    sites, q = shape_of(dP)
    for t in range(len(dy) - 1, -1, -1):
        for site in range(sites):
            for i in range(q):
                dmean[site, i] += dmeans[t, site, i]
                db[t, site, i] = dmean[site, i]
                dQ[site, i] += dP.values[site, i, radius_of(dP) * q + i]
        mean = tape.means[t]
        copy_band(work.P.values, tape.covariances[t], width_of(dP))
        _predict_adjoint(A[t], mean, dmean, dP, dA[t], work)
        for k in range(dy.shape[1] - 1, -1, -1):
            site, row = divmod(k, H.shape[2])
            load_row(work.vectors[0], H[t, site, row], dP)
            g, S, e, guarded = tape.g[t, k], tape.S[t, k], tape.e[t, k], tape.guarded[t, k]
            dh = dH[t, site, row]
            dy[t, k], dS = _update_adjoint(site, g, S, e, guarded, mean, dmean, dP, dh, work)
            dR[k] += dS
