"""The extended Kalman filter of a learned model, on observations that may be anywhere.

A row is the step of `bridge`, linearised about the filter's own mean, and then one update for
each observation y = h z + N(0, r):

    g = P hᵀ,   S = h g + r,   e = y − h μ,   μ ← μ + g e / S,   P ← P − g gᵀ / S.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels import bridge, joint
from cgkn._kernels.bands import (
    Band,
    add_local,
    add_outer,
    centre_of,
    copy_band,
    inner,
    local_dot,
    local_product,
)
from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array
from cgkn.constants import ExtendedConstants


class Linear(NamedTuple):
    """These observations are linear in the state. Row t has those from `starts[t]` up to the next.

    Observation i has h = Σⱼ weights[i, j] operator[columns[i, j]]. Its variance is `variances[i]`,
    plus the estimated one numbered `unknown[i]`, unless that is negative.
    """

    operator: Array
    starts: Array
    columns: Array
    weights: Array
    values: Array
    variances: Array
    unknown: Array


class Adaptation(NamedTuple):
    """The filter learns these as it goes: the cumulative sum that detects `divergence` (1,), and
    the `error_variances` that it estimates, with the `error_evidence` for each."""

    divergence: Array
    error_variances: Array
    error_evidence: Array


class Dynamics(NamedTuple):
    """P is multiplied by `inflation` before each step. `climatology` is the state's covariance."""

    drift: bridge.Drift
    system: joint.System
    climatology: Array
    inflation: float


class Analyses(NamedTuple):
    """Each row has its posterior, its prior, the Jacobian of the step to it, its log-likelihood,
    and the share of the climatology by which it was inflated on `divergence`.

    `priors` and `jacobians` may have a single row, which is then only scratch space. Each
    observation has its innovation against the prior, and that one's variance.
    """

    means: Array
    covariances: Array
    predicted: Array
    priors: Array
    jacobians: Array
    log_likelihoods: Array
    divergence: Array
    innovations: Array
    variances: Array


@inlined
def _measure(
    i: int, given: Linear, adapted: Adaptation, mean: Array, P: Band, h: Array, g: Array
) -> tuple[float, float]:
    """Fill h and g for observation i, and give its innovation e and that one's variance S."""
    own = h[0, centre_of(P) :]
    h.fill(0)
    for j in range(given.columns.shape[1]):
        row, weight = given.operator[given.columns[i, j]], given.weights[i, j]
        for k in range(len(row)):
            own[k] += weight * row[k]
    local_product(g, h, 0, 0, P)
    noise = given.variances[i]
    if given.unknown[i] >= 0:
        noise += adapted.error_variances[given.unknown[i]]
    return given.values[i] - local_dot(h, 0, 0, P, mean), max(inner(h, g), 0.0) + noise


@kernel
def _additive_inflation(
    t: int,
    given: Linear,
    mean: Array,
    P: Band,
    climatology: Array,
    adapted: Adaptation,
    out: Analyses,
    constants: ExtendedConstants,
    h: Array,
    g: Array,
) -> float:
    """Note the row's innovations. If they show that the filter has diverged, give the share of the
    climatological covariance that would explain them."""
    first, stop = given.starts[t], given.starts[t + 1]
    squares = excess = 0.0
    for i in range(first, stop):
        e, S = _measure(i, given, adapted, mean, P, h, g)
        out.innovations[i], out.variances[i] = e, S
        squares += min(e * e / S, constants.largest_square)
        excess += e * e - S
    if stop > first:
        gain = (squares / (stop - first) - constants.usual_square) * min(
            stop - first, constants.most_counted
        )
        adapted.divergence[0] = max(0.0, adapted.divergence[0] + gain)
    if adapted.divergence[0] <= constants.alarm:
        return 0.0
    adapted.divergence[0] = constants.alarm / 2
    usual = 1e-300
    for i in range(first, stop):
        _measure(i, given, adapted, mean, P, h, g)
        own = h[0, centre_of(P) :]
        for j in range(len(climatology)):
            for k in range(len(climatology)):
                usual += own[j] * climatology[j, k] * own[k]
    return min(max(excess / usual, 0.0), 1.0)


@inlined
def estimate_error(
    which: int, e: float, S: float, adapted: Adaptation, constants: ExtendedConstants
) -> None:
    """A step of Fisher scoring on the logarithm of the variance."""
    variances, evidence = adapted.error_variances, adapted.error_evidence
    share = variances[which] / S
    evidence[which] += share**2 * (1 - evidence[which] / constants.remembered)
    excess = min(e * e / S, constants.largest_square) - 1
    variances[which] *= np.exp(constants.error_step * share * excess / evidence[which])


@kernel
def forward(
    given: Linear,
    inputs: Array,
    fresh: bool,
    mean: Array,
    P: Band,
    dynamics: Dynamics,
    adapted: Adaptation,
    out: Analyses,
    constants: ExtendedConstants,
    vectors: Array,
    work: bridge.Workspace,
    joint_work: joint.Workspace,
) -> None:
    """Advance `mean` (1, k) and P through T rows. z begins with the `inputs` (T, ·).

    A `fresh` filter holds the prior of the first row already.
    """
    z, size = mean[0], mean.shape[1]
    h, g, covariance = vectors[0], vectors[1], P.values[0]
    for t in range(len(inputs)):
        if t or not fresh:
            for i in range(size):
                for j in range(size):
                    covariance[i, j] *= dynamics.inflation
            bridge.predict(mean, P, dynamics.drift, 1.0, size, dynamics.system, work, joint_work)
        for i in range(inputs.shape[1]):
            z[i] = inputs[t, i]

        share = _additive_inflation(
            t, given, mean, P, dynamics.climatology, adapted, out, constants, h, g
        )
        out.divergence[t] = share
        for i in range(size):
            out.predicted[t, i] = z[i]
            for j in range(size if share else 0):
                covariance[i, j] += share * dynamics.climatology[i, j]
        kept = min(t, len(out.priors) - 1)
        copy_band(out.priors[kept], P.values, size)
        copy_band(out.jacobians[kept], joint_work.F.values, size)

        total = 0.0
        for i in range(given.starts[t], given.starts[t + 1]):
            e, S = _measure(i, given, adapted, mean, P, h, g)
            add_local(mean, e / S, g, 0, 0, P)
            add_outer(P, -1 / S, g, 0, g, 0)
            total -= (e * e / S + np.log(2 * np.pi * S)) / 2
            if given.unknown[i] >= 0:
                estimate_error(given.unknown[i], e, S, adapted, constants)
        out.log_likelihoods[t] = total
        for i in range(size):
            out.means[t, i] = z[i]
        copy_band(out.covariances[t], P.values, size)
