"""A nonlinear observation operator is linearised about the filter's own estimate, row by row.

This is iterated posterior linearisation (García-Fernández and others, 2015). With the fields at an
observation's place taken as independent Gaussians N(m, s²), a regression on quadrature points gives

    f(x) ≈ b + A (x − m) + N(0, Ω).

Ω adds to the observation's error, so one that is far from linear over that range counts for less.
"""

from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np

from cgkn.constants import LinearisationConstants
from cgkn.filters.base import Filter
from cgkn.filters.estimate import Belief, Estimate
from cgkn.models.base import Spec
from cgkn.observations.functions import Function
from cgkn.observations.operators import FUNCTION, Operators
from cgkn.observations.table import Observations


def _nonlinear(observations: Observations) -> np.ndarray:
    return np.asarray((observations.operators.kinds >= FUNCTION)[observations.which])


def with_single_rows(observations: Observations) -> list[slice]:
    """Cut a record into pieces, with each row that has a nonlinear observation on its own."""
    single = np.unique(observations.steps[_nonlinear(observations)])
    firsts = [piece.start for piece in observations.pieces(observations.length)]
    cuts = np.unique([0, *firsts, *single, *(single + 1), observations.length]).tolist()
    return [slice(*pair) for pair in pairwise(cuts)] or [slice(0, 0)]


def _regression(
    function: Function, mean: np.ndarray, std: np.ndarray, constants: LinearisationConstants
) -> tuple[np.ndarray, ...]:
    """Give b, A (fields, N) and Ω, by Gauss–Hermite quadrature over those moments (fields, N)."""
    count = int(np.clip(constants.most_points ** (1 / len(mean)), 2, constants.most_nodes))
    nodes, shares = np.polynomial.hermite_e.hermegauss(count)
    at = np.array([*product(range(count), repeat=len(mean))])
    points, weights = nodes[at].T, shares[at].prod(1) / shares.sum() ** len(mean)
    values = function.at(mean[..., None] + std[..., None] * points[:, None])
    level, slopes = values @ weights, (points * weights) @ values.T
    rest = (values - level[:, None]) ** 2 @ weights - (slopes**2).sum(0)
    return level, slopes / std, rest.clip(min=0)


def _about(
    estimate: Estimate, observations: Observations, spec: Spec, functions: Sequence[Function]
) -> tuple[Observations, np.ndarray]:
    """Linearise one row's. Each is divided by a slope, into the units of its weightiest field."""
    basis, constants = spec.basis, spec.constants.linearisation
    assert basis is not None
    columns, weights, kinds = observations.own_operators
    values, errors = np.array(observations.values, float), np.array(observations.errors, float)
    slopes = np.ones(len(values))
    for kind in np.unique(kinds[kinds >= FUNCTION]):
        function, own = functions[kind - FUNCTION].checked(), np.flatnonzero(kinds == kind)
        cells, at = np.unique(columns[own], return_inverse=True)
        part, at = basis.at(cells), at.reshape(len(own), -1)
        by_field = weights[own] * (
            part.variables[at] == np.array(function.variables)[:, None, None]
        )
        deviations = np.sqrt(part.variance(estimate.hidden_spread(0))[0])
        of_cells = part.mean(estimate.mean)[0], deviations, part.scale
        mean, std, usual = ((by_field * one[at]).sum(-1) for one in of_cells)
        usual = usual + 1e-9 * np.abs(mean) + 1e-30
        level, A, rest = _regression(function, mean, np.maximum(std, 1e-4 * usual), constants)

        total = np.sqrt(errors[own] ** 2 + rest)
        main, each = (np.abs(A) * usual).argmax(0), np.arange(len(own))
        least = constants.least_slope * total / usual[main, each] + 1e-300
        A[main, each] = slopes[own] = np.copysign(
            np.maximum(abs(A[main, each]), least), A[main, each]
        )
        values[own] = (values[own] - level + (A * mean).sum(0)) / slopes[own]
        errors[own] = total / np.abs(slopes[own])
        # The weightiest field's heaviest cell comes first, and so is the sensor.
        order = np.argsort(-by_field[main, each], 1, kind="stable")
        linear = (A[..., None] * by_field).sum(0) / slopes[own, None]
        columns[own], weights[own] = (
            np.take_along_axis(a, order, 1) for a in (columns[own], linear)
        )
    operators, each = Operators(columns, weights, kinds), np.arange(len(values))
    return observations._replace(
        operators=operators, which=each, values=values, errors=errors
    ), slopes


def linearised(
    observations: Observations, belief: Belief, method: Filter, functions: Sequence[Function]
) -> tuple[Observations, np.ndarray | None]:
    """Give a piece's observations as linear ones, and any slopes that they were divided by."""
    if not (nonlinear := _nonlinear(observations)).any():
        return observations, None
    spec, linear, slopes = method.model.spec, observations.without(nonlinear), None
    for _ in range(spec.constants.linearisation.iterations):
        linear, slopes = _about(method.filter(linear, belief)[0], observations, spec, functions)
    return linear, slopes


def in_own_units(estimate: Estimate, slopes: np.ndarray | None) -> Estimate:
    """Undo the division by any `slopes`, in the innovations and the likelihood of a row."""
    if slopes is None or estimate.innovations is None or estimate.diagnostics is None:
        return estimate
    (values, std, flags), (likelihood, divergence) = estimate.innovations, estimate.diagnostics
    likelihood = likelihood - np.log(np.abs(slopes[flags == 0])).sum()
    return estimate._replace(
        innovations=type(estimate.innovations)(values * slopes, std * np.abs(slopes), flags),
        diagnostics=type(estimate.diagnostics)(likelihood, divergence),
    )
