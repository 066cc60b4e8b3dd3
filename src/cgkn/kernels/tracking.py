"""The extended Kalman filter of a learned model, on readings that may be anywhere.

A row is the step of `bridge`, linearised about the filter's own mean, and then one update for
each reading y = h z + N(0, r):

    g = P hᵀ,   S = h g + r,   e = y − h μ,   μ ← μ + g e / S,   P ← P − g gᵀ / S.

`cgkn.filters.plain_tracking` is the plain twin.
"""

from typing import NamedTuple

import numpy as np

from cgkn.kernels import bridge, joint
from cgkn.kernels.bands import (
    Band,
    add_local,
    add_outer,
    centre_of,
    copy_band,
    inner,
    local_dot,
    local_product,
)
from cgkn.kernels.jit import inlined, kernel
from cgkn.kernels.matrices import Array

# A squared innovation counts for no more than CAP times its variance, so one spike raises no alarm.
CAP = 9.0
# The surprise gains what such squares exceed USUAL by, and above ALARM the track counts as lost.
USUAL, ALARM = 2.0, 16.0
# One row's innovations share one forecast error, so they count as no more readings than this.
MOST_WITNESSES = 4
# An estimated error forgets its evidence over about this many readings, and moves at twice
# Newton's step, since it starts far too large.
REMEMBERED, HASTE = 2000.0, 2.0


class Measurements(NamedTuple):
    """Row t has the readings from `starts[t]` up to `starts[t + 1]`.

    Reading i has h = Σⱼ weights[i, j] operator[columns[i, j]]. Its variance is `variances[i]`,
    plus the estimated one numbered `unknown[i]`, unless that is negative. The estimates begin
    at the `guesses`. For quality control, it is the `raw` value of the sensor or cell `sensors[i]`.
    """

    operator: Array
    guesses: Array
    starts: Array
    columns: Array
    weights: Array
    values: Array
    variances: Array
    unknown: Array
    sensors: Array
    raw: Array


class Watch(NamedTuple):
    """What the filter has learned of itself: its `surprise` (1,), and the estimated `noise`
    variances with the `evidence` for each."""

    surprise: Array
    noise: Array
    evidence: Array


class Dynamics(NamedTuple):
    """P is multiplied by `inflation` before each step. `climate` is the state's covariance."""

    drift: bridge.Drift
    system: joint.System
    climate: Array
    inflation: float


class Track(NamedTuple):
    """By row: the posterior, the prior, the step's slope, the log-likelihood, and any widening.

    `priors` and `slopes` may have a single row, which is then only scratch space. By reading: its
    `innovations` against the prior, and their `variances`.
    """

    means: Array
    covariances: Array
    predicted: Array
    priors: Array
    slopes: Array
    log_likelihoods: Array
    widenings: Array
    innovations: Array
    variances: Array


@inlined
def _measure(
    i: int, given: Measurements, watch: Watch, mean: Array, P: Band, h: Array, g: Array
) -> tuple[float, float]:
    """Fill h and g for reading i, and give its innovation e and that one's variance S."""
    own = h[0, centre_of(P) :]
    h.fill(0)
    for j in range(given.columns.shape[1]):
        row, weight = given.operator[given.columns[i, j]], given.weights[i, j]
        for k in range(len(row)):
            own[k] += weight * row[k]
    local_product(g, h, 0, 0, P)
    noise = given.variances[i]
    if given.unknown[i] >= 0:
        noise += watch.noise[given.unknown[i]]
    return given.values[i] - local_dot(h, 0, 0, P, mean), max(inner(h, g), 0.0) + noise


@kernel
def _widening(
    t: int,
    given: Measurements,
    mean: Array,
    P: Band,
    climate: Array,
    watch: Watch,
    track: Track,
    h: Array,
    g: Array,
) -> float:
    """Note the row's innovations. If they end a run of surprises, give the share of the climate's
    covariance that would explain them."""
    first, stop = given.starts[t], given.starts[t + 1]
    squares = excess = 0.0
    for i in range(first, stop):
        e, S = _measure(i, given, watch, mean, P, h, g)
        track.innovations[i], track.variances[i] = e, S
        squares += min(e * e / S, CAP)
        excess += e * e - S
    if stop > first:
        gain = (squares / (stop - first) - USUAL) * min(stop - first, MOST_WITNESSES)
        watch.surprise[0] = max(0.0, watch.surprise[0] + gain)
    if watch.surprise[0] <= ALARM:
        return 0.0
    watch.surprise[0] = ALARM / 2
    usual = 1e-300
    for i in range(first, stop):
        _measure(i, given, watch, mean, P, h, g)
        own = h[0, centre_of(P) :]
        for j in range(len(climate)):
            for k in range(len(climate)):
                usual += own[j] * climate[j, k] * own[k]
    return min(max(excess / usual, 0.0), 1.0)


@inlined
def _learn_noise(which: int, e: float, S: float, watch: Watch) -> None:
    """A step of Fisher scoring on the logarithm of the variance."""
    share = watch.noise[which] / S
    watch.evidence[which] += share**2 * (1 - watch.evidence[which] / REMEMBERED)
    watch.noise[which] *= np.exp(HASTE * share * (min(e * e / S, CAP) - 1) / watch.evidence[which])


@kernel
def forward(
    given: Measurements,
    inputs: Array,
    fresh: bool,
    mean: Array,
    P: Band,
    dynamics: Dynamics,
    watch: Watch,
    track: Track,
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

        share = _widening(t, given, mean, P, dynamics.climate, watch, track, h, g)
        track.widenings[t] = share
        for i in range(size):
            track.predicted[t, i] = z[i]
            for j in range(size if share else 0):
                covariance[i, j] += share * dynamics.climate[i, j]
        kept = min(t, len(track.priors) - 1)
        copy_band(track.priors[kept], P.values, size)
        copy_band(track.slopes[kept], joint_work.F.values, size)

        total = 0.0
        for i in range(given.starts[t], given.starts[t + 1]):
            e, S = _measure(i, given, watch, mean, P, h, g)
            add_local(mean, e / S, g, 0, 0, P)
            add_outer(P, -1 / S, g, 0, g, 0)
            total -= (e * e / S + np.log(2 * np.pi * S)) / 2
            if given.unknown[i] >= 0:
                _learn_noise(given.unknown[i], e, S, watch)
        track.log_likelihoods[t] = total
        for i in range(size):
            track.means[t, i] = z[i]
        copy_band(track.covariances[t], P.values, size)
