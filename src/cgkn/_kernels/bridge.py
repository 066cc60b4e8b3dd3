"""These loops filter a dense model through gaps, with its network inside the loop.

In a gap the coefficients depend on the filter's own estimate, so they cannot be computed ahead.
The extended Kalman filter is in that case at every row, and takes the same step.
`cgkn.filters.linearisation` is the plain form, and has the equations.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels import joint, network
from cgkn._kernels.bands import Band, copy_band
from cgkn._kernels.jit import kernel
from cgkn._kernels.matrices import Array, padded


class Drift(NamedTuple):
    """dz/dt = z @ slope + offset + a network's terms."""

    slope: Array
    offset: Array
    weights: Array
    wiring: network.Wiring
    work: network.Workspace


class Workspace(NamedTuple):
    """The network is evaluated at these `points`, and gives these results."""

    points: Array
    terms: Array
    coefficients: Array
    predicted: Array

    @classmethod
    def sized_for(cls, drift: Drift) -> "Workspace":
        sizes, k, dtype = drift.wiring.sizes, len(drift.offset), drift.weights.dtype
        points, terms = np.zeros((2, max(1, 2 * sizes[0]), k), dtype)
        return cls(points, terms, padded((1, sizes[-1]), dtype), np.zeros(k))


@kernel
def _linearise(z: Array, drift: Drift, dt: float, F: Array, work: Workspace) -> None:
    """The Euler step from z, and its Jacobian F but for the network's dependence on x."""
    for i in range(len(z)):
        rate = drift.offset[i]
        for j in range(len(z)):
            rate += z[j] * drift.slope[j, i]
            F[i, j] = dt * drift.slope[j, i]
        F[i, i] += 1
        work.predicted[i] = z[i] + dt * rate
        work.points[0, i] = z[i]

    rows, factors = drift.wiring.outputs[0], drift.wiring.factors[0]
    network.bare(work.points[:1], drift.weights, drift.wiring, work.coefficients, drift.work)
    for i in range(len(rows)):
        g = work.coefficients[0, len(rows) + i * len(factors) :]
        work.predicted[rows[i]] += dt * work.coefficients[0, i]
        for j in range(len(factors)):
            work.predicted[rows[i]] += dt * g[j] * z[factors[j]]
            F[rows[i], factors[j]] += dt * g[j]


@kernel
def _add_secants(
    z: Array, P: Array, smallest: float, drift: Drift, dt: float, F: Array, work: Workspace
) -> None:
    """Add the network's central differences in each of its inputs that is uncertain."""
    points, terms, count = work.points, work.terms, 0
    for j in drift.wiring.inputs[0]:
        if P[j, j] > 0:
            spread = max(np.sqrt(3 * P[j, j]), smallest)
            for i in range(len(z)):
                points[count, i] = points[count + 1, i] = z[i]
            points[count, j], points[count + 1, j] = z[j] + spread, z[j] - spread
            count += 2
    if not count:
        return
    terms[:count].fill(0)
    no_tape = drift.work.scratch[:0]
    network.forward(points[:count], drift.weights, drift.wiring, terms[:count], no_tape, drift.work)
    count = 0
    for j in drift.wiring.inputs[0]:
        if P[j, j] > 0:
            spread = max(np.sqrt(3 * P[j, j]), smallest)
            for i in range(len(z)):
                F[i, j] += dt * (terms[count, i] - terms[count + 1, i]) / (2 * spread)
            count += 2


@kernel
def predict(
    mean: Array,
    P: Band,
    drift: Drift,
    dt: float,
    uncertain: int,
    system: joint.System,
    work: Workspace,
    joint_work: joint.Workspace,
) -> None:
    """Step `mean` (1, k) and P, linearised about that mean. `joint_work.F` keeps the Jacobian.

    The state is damped towards the climatology while any of its first `uncertain` entries is so.
    """
    z, F = mean[0], joint_work.F.values[0]
    _linearise(z, drift, dt, F, work)
    _add_secants(z, P.values[0], system.smallest_spread, drift, dt, F, work)
    for i in range(len(z)):
        z[i] = work.predicted[i]
    joint.predict(mean, P, uncertain, system, joint_work)


@kernel
def forward(
    u1: Array,
    inputs: Array,
    mean: Array,
    P: Band,
    drift: Drift,
    dt: float,
    system: joint.System,
    means: Array,
    covariances: Array,
    work: Workspace,
    joint_work: joint.Workspace,
) -> None:
    """Advance `mean` (1, k) and P through u₁ (T, 1, m) and the inputs (T, ·), keeping both."""
    z, m = mean[0], u1.shape[2]
    for t in range(len(u1)):
        predict(mean, P, drift, dt, m, system, work, joint_work)
        for i in range(inputs.shape[1]):
            z[m + i] = inputs[t, i]
        joint.observe(mean, P, u1[t], system, joint_work)
        for i in range(len(z)):
            means[t, i] = z[i]
        copy_band(covariances[t], P.values, len(z))
