"""The banded filter with its covariance held for k rows at a time.

At a short time step the covariance moves slowly, and it is most of the work. The mean moves at
every row, with the held P and the row's own coefficients. For each observation in turn, and then,

    μ ← μ + P hᵀ (y − h μ) / (R + h P hᵀ k / 2),      μ ← μ + (f₂ + g₂ μ) Δt.

The k / 2 stands for how far the observations would have shrunk P, on average, while it is held.

Every k-th row then takes one step of `banded` over k rows. Its coefficients lie in the middle of
that step, so the scheme is of second order. With G = g₂ Δt, the step has R / k for R, and

    A = I + k G + k (k − 1) G² / 2,  which is (I + G)ᵏ to that order.

Half of the further noise, (k − 1) Q / 2, comes before it and half after.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels import banded, network
from cgkn._kernels.banded import A_REACH, H_REACH, load_row
from cgkn._kernels.bands import (
    Band,
    add_local,
    copy_band,
    inner,
    local_dot,
    local_product,
    multiply_bands,
    radius_of,
    round_ring,
    shape_of,
    width_of,
    zero_locals,
)
from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array, padded

# η is evaluated for about this many sites at once, so that its output stays in the cache.
CASES = 5 * network.BLOCK


class Part(NamedTuple):
    """One of η's two networks, and `rows` for its f and g at each site of a few rows."""

    weights: Array
    wiring: network.Wiring
    work: network.Workspace
    rows: Array

    @classmethod
    def of(cls, weights: Array, wiring: network.Wiring, work: network.Workspace) -> "Part":
        sites = len(wiring.inputs)
        shape = max(1, CASES // sites) * sites, wiring.sizes[-1]
        return cls(weights, wiring, work, padded(shape, weights.dtype))


class Workspace(NamedTuple):
    """One step's arguments for `banded.forward`, the mean with `wrapped` ends, and H's `rows`."""

    y: Array
    H: Array
    A: Array
    b: Array
    R: Array
    Q: Array
    mean: Array
    means: Array
    no_covariances: Array
    tape: banded.Tape
    banded: banded.Workspace
    wrapped: Array
    rows: Array

    @classmethod
    def sized_for(cls, P: Band, R: Array, Q: Array, every: int) -> "Workspace":
        (sites, q, _), dtype, radius = P.values.shape, P.values.dtype, len(P.span)
        shapes = (1, sites), (1, sites, 1, 3 * q), (1, sites, q, 5 * q), (1, sites, q)
        steps = [np.zeros(shape, dtype) for shape in shapes]
        noise = (R / every).astype(dtype), (Q * (every + 1) / 2).astype(dtype)
        unused = [np.zeros(shape, dtype) for shape in ((sites, q), (1, sites, q), (0, 0, 0, 0))]
        tape = banded.Tape.sized_for(1, sites, P)
        work = banded.Workspace.sized_for(sites, q, radius, dtype)
        wrapped = np.zeros((sites + 2 * A_REACH) * q, dtype)
        return cls._make(
            [*steps, *noise, *unused, tape, work, wrapped, zero_locals(sites, q, radius, dtype)]
        )


@inlined
def _renew(first: Array, second: Array, Q: Array, dt: float, k: int, P: Band, w: Workspace) -> None:
    """Step P over k rows. `first` and `second` have η's output at each site of this row."""
    sites, q = shape_of(P)
    number, width = P.values.dtype.type, (2 * A_REACH + 1) * q
    half = number((k - 1) / 2)
    span, square = w.banded.A, w.banded.dA_t  # `banded.forward` does not use these two.
    for site in range(sites):
        own = P.values[site, :, radius_of(P) * q :]
        for i in range(q):
            own[i, i] += half * Q[site, i]
            g2, row = second[site, q + i * width :], span.values[site, i]
            for j in range(width):
                row[j] = number(k * dt) * g2[j]
        for j in range((2 * H_REACH + 1) * q):
            w.H[0, site, 0, j] = dt * first[site, 1 + j]
    multiply_bands(square, span, span, A_REACH)
    for site in range(sites):
        for i in range(q):
            A, linear, quadratic = w.A[0, site, i], span.values[site, i], square.values[site, i]
            for j in range(width):
                A[j] = linear[j] + half / number(k) * quadratic[j]
            A[A_REACH * q + i] += 1
    w.mean.fill(0)
    state = w.mean, P, w.means, w.no_covariances
    banded.forward(w.y, w.H, w.A, w.b, w.R, w.Q, *state, w.tape, w.banded)


@inlined
def _observe(
    first: Array, increments: Array, R: Array, dt: float, k: int, mean: Array, P: Band, w: Workspace
) -> None:
    """Here h is g₁ without its Δt. The gains come first, since they do not wait for each other."""
    rows, gains, g_radius = w.rows, w.tape.g[0], radius_of(P) + H_REACH
    for site in range(len(mean)):
        load_row(rows[site], first[site, 1:], P)
    for site in range(len(mean)):
        local_product(gains[site], rows[site], H_REACH, site, P)
    shrinking = mean.dtype.type(dt * dt * k / 2)
    for site in range(len(mean)):
        w.tape.S[0, site] = R[site] + shrinking * abs(inner(rows[site], gains[site]))
    for site in range(len(mean)):
        rate = first[site, 0] + local_dot(rows[site], H_REACH, site, P, mean)
        innovation = increments[site] - dt * rate
        add_local(mean, dt * innovation / w.tape.S[0, site], gains[site], g_radius, site, P)


@inlined
def _predict(second: Array, dt: float, mean: Array, P: Band, wrapped: Array) -> None:
    sites, q = shape_of(P)
    width = (2 * A_REACH + 1) * q
    for place in range(sites + 2 * A_REACH):
        for i in range(q):
            wrapped[np.uintp(place * q + i)] = mean[round_ring(place - A_REACH, sites), i]
    for site in range(sites):
        near, row = wrapped[site * q :], second[site]
        for i in range(q):
            rate = row[i]
            for j in range(width):
                rate += row[np.uintp(q + i * width + j)] * near[j]
            mean[site, i] += dt * rate


@kernel
def forward(
    x: Array,
    increments: Array,
    eta: tuple[Part, Part],
    R: Array,
    Q: Array,
    dt: float,
    every: int,
    renews: Array,
    mean: Array,
    P: Band,
    means: Array,
    covariances: Array,
    work: Workspace,
) -> None:
    """Advance `mean` and P from each row of x. The rows marked in `renews` step P.

    Unless `covariances` is empty, it gets P after each of those.
    """
    sites, (first, second) = len(mean), eta
    at_once, kept = max(1, CASES // sites), 0
    for t in range(len(increments)):
        if t % at_once == 0:
            for part in eta:
                network.bare(x[t : t + at_once], part.weights, part.wiring, part.rows, part.work)
        case = t % at_once * sites
        _observe(first.rows[case:], increments[t], R, dt, every, mean, P, work)
        _predict(second.rows[case:], dt, mean, P, work.wrapped)
        if renews[t]:
            _renew(first.rows[case:], second.rows[case:], Q, dt, every, P, work)
            if len(covariances):
                copy_band(covariances[kept], P.values, width_of(P))
                kept += 1
        for site in range(sites):
            for i in range(shape_of(P)[1]):
                means[t, site, i] = mean[site, i]
