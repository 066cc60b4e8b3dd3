"""These loops filter through gaps, and smooth, on the joint state z = [x, v], dense or banded.

At each site the state has q entries: the observed variables, any others that are known without
gaps, and then the latent ones. A step is

    z ← N(predicted, F P Fᵀ + Q),   then the observed entries that are not NaN become exact.

Means are (sites, q), in float64. `bands` describes F, P and the local vectors, which all have
P's precision.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.bands import (
    TINY_VARIANCE,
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
    radius_of,
    round_ring,
    sandwich,
    shape_of,
    transpose_into,
    width_of,
    zero_locals,
    zeros_like,
)
from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array


class System(NamedTuple):
    """Every site and step share Q (q, q), and the climatology's `centre` and `ceiling` (q,).

    The first `known` entries of a site are x. No secant is narrower than ± `smallest_spread`.
    """

    Q: Array
    centre: Array
    ceiling: Array
    known: int
    smallest_spread: float


class Workspace(NamedTuple):
    """The step's F, and g = P eⱼ, S and the innovation e of each of its updates."""

    F: Band
    F_t: Band
    half: Band
    spare: Band
    damping: Array
    g: Array
    S: Array
    e: Array
    vectors: Array

    @classmethod
    def sized_for(cls, P: Band, F_radius: int, observed: int) -> "Workspace":
        sites, q, _ = P.values.shape
        dtype = P.values.dtype
        radius = len(P.span)
        radii = F_radius, F_radius, radius + max(radius, F_radius), radius
        return cls(
            *(zeros_like(P, own) for own in radii),  # type: ignore
            np.empty((sites, q)),
            zero_locals(observed, q, radius, dtype),
            *np.empty((2, observed)),
            zero_locals(2, q, radius, dtype),
        )


@kernel
def _scale_rows(band: Band, factors: Array) -> None:
    for site in range(len(factors)):
        for i in range(factors.shape[1]):
            for j in range(band.values.shape[2]):
                band.values[site, i, j] *= factors[site, i]


@kernel
def _saturate(mean: Array, P: Band, system: System, work: Workspace) -> None:
    """Damp towards the climatology whatever has grown more uncertain than the climatology allows.

    With d = min(1, √(allowed / variance)):  P ← d P d,  F ← d F,  μ ← centre + d² (μ − centre).
    Damping the mean twice makes it decay, where damping it once would only stop its growth.
    `work.damping` comes with the variances from before the step.
    """
    (sites, q), d, damped = shape_of(P), work.damping, False
    for site in range(sites):
        for i in range(q):
            allowed = max(system.ceiling[i], d[site, i])
            variance = P.values[site, i, radius_of(P) * q + i]
            d[site, i] = 1.0
            if variance > allowed:
                d[site, i], damped = np.sqrt(allowed / variance), True
                anomaly = mean[site, i] - system.centre[i]
                mean[site, i] = system.centre[i] + d[site, i] ** 2 * anomaly
    if damped:
        _scale_rows(work.F, d)
        _scale_rows(P, d)
        transpose_into(work.spare, P)
        _scale_rows(work.spare, d)
        copy_band(P.values, work.spare.values, P.values.shape[2])


@kernel
def predict(mean: Array, P: Band, observed: int, system: System, work: Workspace) -> None:
    """P ← F P Fᵀ + Q, with `work.F`. `mean` is the predicted one already."""
    (sites, q), in_a_gap = shape_of(P), False
    for site in range(sites):
        for i in range(q):
            work.damping[site, i] = P.values[site, i, radius_of(P) * q + i]
            in_a_gap |= i < observed and work.damping[site, i] > 0
    transpose_into(work.F_t, work.F)
    sandwich(P, work.F, P, work.F_t, work.half)
    for site in range(sites):
        own = P.values[site, :, radius_of(P) * q :]
        for i in range(q):
            own[i, i] = abs(own[i, i])  # A cut P can give a negative variance.
            for j in range(q):
                own[i, j] += system.Q[i, j]
    if in_a_gap:
        _saturate(mean, P, system, work)


@kernel
def _make_exact(P: Band, site: int, entry: int) -> None:
    sites, q = shape_of(P)
    P.values[site, entry].fill(0)
    for d in range(-radius_of(P), radius_of(P) + 1):
        other = round_ring(site + d, sites)
        for i in range(q):
            P.values[other, i, (radius_of(P) - d) * q + entry] = 0


@kernel
def observe(mean: Array, P: Band, u1: Array, system: System, work: Workspace) -> None:
    """Condition on the entries of u₁ (sites, m) that are not NaN, one after another."""
    sites, q = shape_of(P)
    centre = centre_of(P)
    m = u1.shape[1]
    for k in range(sites * m):
        site, entry = divmod(k, m)
        work.e[k] = u1[site, entry] - mean[site, entry]
        if np.isnan(u1[site, entry]):
            continue
        g = work.g[k]
        for j in range((2 * radius_of(P) + 1) * q):
            g[0, centre - radius_of(P) * q + j] = P.values[site, entry, j]
        work.S[k] = S = guarded_variance(g[0, centre + entry], g, radius_of(P), site, P)
        add_local(mean, work.e[k] / S, g, radius_of(P), site, P)
        add_outer(P, -1 / S, g, radius_of(P), g, site)
        mean[site, entry] = u1[site, entry]
        _make_exact(P, site, entry)

    # A gap's trace in the memory only fades. Once it is negligible, x counts as known again.
    for site in range(sites):
        largest = 0.0
        for i in range(system.known):
            largest = max(largest, abs(P.values[site, i, radius_of(P) * q + i]))
        for i in range(system.known if 0 < largest < TINY_VARIANCE else 0):
            _make_exact(P, site, i)


@kernel
def _observe_backwards(gradient: Array, curvature: Band, m: int, work: Workspace) -> None:
    """Take λ and Λ back through the updates that `observe` has just made.

    For entry j and w = Λ g / S:  λ ← λ + eⱼ (e − g · λ) / S,
    Λ ← Λ − eⱼ wᵀ − w eⱼᵀ + eⱼ eⱼᵀ (1 + g · w) / S.
    """
    centre, radius = centre_of(curvature), radius_of(curvature)
    w, unit = work.vectors[0], work.vectors[1]
    for k in range(len(work.e) - 1, -1, -1):
        if np.isnan(work.e[k]):
            continue
        site, entry = divmod(k, m)
        g = work.g[k]
        S = work.S[k]
        gradient[site, entry] += (work.e[k] - local_dot(g, radius, site, curvature, gradient)) / S
        local_product(w, g, radius, site, curvature)
        w[0, centre + entry] -= (1 + inner(g, w) / S) / 2
        unit[0, centre + entry] = 1
        add_outer(curvature, -1 / S, unit, np.intp(0), w, site)
        add_outer(curvature, -1 / S, w, radius, unit, site)
        unit[0, centre + entry] = 0


@kernel
def smooth(
    means: Array,
    covariances: Array,
    F: Array,
    predicted: Array,
    u1: Array,
    gradient: Array,
    curvature: Band,
    P: Band,
    system: System,
    work: Workspace,
) -> None:
    """Turn T filtered states into smoothed ones, μ + P λ and P − P Λ P, from last to first.

    This is the modified Bryson–Frazier smoother, which inverts nothing and so stays banded.
    `F[t]`, `predicted[t]` and `u1[t]` lead on from state t. λ (`gradient`) and Λ (`curvature`) come
    for the state after the last, and are left for the first. `predicted` is used up.
    """
    (sites, q), width = shape_of(P), width_of(P)
    for t in range(len(means) - 1, -1, -1):
        copy_band(P.values, covariances[t], width)
        copy_band(work.F.values, F[t], width_of(work.F))
        predict(predicted[t], P, u1.shape[2], system, work)
        observe(predicted[t], P, u1[t], system, work)
        _observe_backwards(gradient, curvature, u1.shape[2], work)

        # λ ← Fᵀ λ and Λ ← Fᵀ Λ F.
        transpose_into(work.F_t, work.F)
        sandwich(curvature, work.F_t, curvature, work.F, work.half)
        pulled = predicted[t]
        pulled.fill(0)
        add_transposed_product(pulled, work.F, gradient)
        for site in range(sites):
            for i in range(q):
                gradient[site, i] = pulled[site, i]

        copy_band(P.values, covariances[t], width)
        add_transposed_product(means[t], P, gradient)
        sandwich(work.spare, P, curvature, P, work.half)
        for site in range(sites):
            for i in range(q):
                for j in range(width):
                    covariances[t, site, i, j] -= work.spare.values[site, i, j]
