"""One step of the ensemble Kalman–Bucy filter, on the same tiles as the other filters.

An ensemble is (variables, members). Its two matrix products are in single precision, whose
rounding is far below the sampling error of any ensemble.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.jit import inlined, kernel
from cgkn._kernels.matrices import Array, multiply, padded, transpose


class Setting(NamedTuple):
    """A setting has the `observed` and `hidden` rows, their noise levels `sigma`, and the step.

    A gain that is not `damped` may be held, and renewed only in `every` so many rows.
    """

    observed: Array
    hidden: Array
    sigma: Array
    dt: float
    damped: bool
    every: int = 1


class Workspace(NamedTuple):
    """`anomalies` are the members' distances from their mean. The observed ones are of g."""

    anomalies: Array
    observed_anomalies: Array
    observed_anomalies_t: Array
    innovations: Array
    gain: Array
    stiffness: Array
    corrections: Array

    @classmethod
    def sized_for(cls, observed: int, hidden: int, members: int) -> "Workspace":
        by_hidden, by_observed = (hidden, members), (observed, members)
        shapes = by_hidden, by_observed, (members, observed), by_observed, (hidden, observed)
        more = (observed, observed), by_hidden
        return cls(*(padded(shape, np.float32) for shape in (*shapes, *more)))


@inlined
def _average(values: Array) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@kernel
def _find_gain(
    rate: Array, increment: Array, setting: Setting, renew: bool, work: Workspace
) -> None:
    """Each member's innovation Δu₁ − (gⱼ + ḡ) Δt / 2, and if asked, cov(u₂, g) (σ₁σ₁ᵀ)⁻¹."""
    m, n, members = len(setting.observed), len(setting.hidden), rate.shape[1]
    for i in range(m):
        g = rate[setting.observed[i]]
        g_mean = _average(g)
        precision = 1 / (setting.sigma[setting.observed[i]] ** 2 * (members - 1))
        observed_anomalies, innovations = work.observed_anomalies[i], work.innovations[i]
        for j in range(members if renew else 0):
            observed_anomalies[j] = (g[j] - g_mean) * precision
        for j in range(members):
            innovations[j] = increment[i] - (g[j] + g_mean) * (setting.dt / 2)
    if renew:
        transpose(work.observed_anomalies_t, work.observed_anomalies, m, members)
        multiply(
            work.gain, None, 1.0, work.anomalies[:n, :members], work.observed_anomalies_t, m, 0
        )


@kernel
def _damp(setting: Setting, members: int, work: Workspace) -> None:
    """Put (σ₁σ₁ᵀ + cov(g, g) Δt)⁻¹ in place of the gain's (σ₁σ₁ᵀ)⁻¹.

    That is to solve (I + cov(g, g) (σ₁σ₁ᵀ)⁻¹ Δt) x = innovations, here by Gauss and Jordan.
    """
    m, matrix, innovations = len(setting.observed), work.stiffness, work.innovations
    multiply(
        matrix, None, 1.0, work.observed_anomalies[:m, :members], work.observed_anomalies_t, m, 0
    )
    for i in range(m):
        variance = setting.sigma[setting.observed[i]] ** 2 * (members - 1)
        for k in range(m):
            matrix[i, k] = matrix[i, k] * variance * setting.dt + (i == k)
    for pivot in range(m):
        for i in range(m):
            entry = np.float64(matrix[i, pivot])
            share = (entry - (i == pivot)) / matrix[pivot, pivot]
            for k in range(m):
                matrix[i, k] -= share * matrix[pivot, k]
            for j in range(members):
                innovations[i, j] -= share * innovations[pivot, j]


@kernel
def _move_members(
    u: Array,
    rate: Array,
    normals: Array,
    setting: Setting,
    mean: Array,
    spread: Array,
    work: Workspace,
) -> None:
    m, n, members = len(setting.observed), len(setting.hidden), u.shape[1]
    multiply(work.corrections, None, 1.0, work.gain[:n, :m], work.innovations, members, 0)
    for i in range(n):
        row = setting.hidden[i]
        values, rates, kicks, corrections = u[row], rate[row], normals[i], work.corrections[i]
        amplitude = setting.sigma[row] * np.sqrt(setting.dt)
        for j in range(members):
            values[j] += rates[j] * setting.dt + amplitude * kicks[j] + corrections[j]
        mean[i] = centre = _average(values)
        anomalies = work.anomalies[i]
        squares = 0.0
        for j in range(members):
            anomalies[j] = values[j] - centre
            squares += (values[j] - centre) ** 2
        spread[i] = np.sqrt(squares / (members - 1))


@kernel
def step(
    row: int,
    u: Array,
    rate: Array,
    increment: Array,
    normals: Array,
    setting: Setting,
    mean: Array,
    spread: Array,
    work: Workspace,
) -> None:
    """Move the hidden rows of u, given its drift `rate` and Δu₁. Write their `mean` and `spread`.

    `normals` (hidden, members) drive the noise. `work.anomalies` are carried from step to step.
    """
    _find_gain(rate, increment, setting, row % setting.every == 0, work)
    if setting.damped:
        _damp(setting, u.shape[1], work)
    _move_members(u, rate, normals, setting, mean, spread, work)
