"""What an instrument measures becomes an observation operator on a model's columns."""

import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from cgkn.errors import CGKNError
from cgkn.io.grids.interpolation import Extent
from cgkn.io.locating import Located, operators_on, over_sea
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function, as_function
from cgkn.observations.operators import FUNCTION, Operators
from cgkn.observations.table import Observations

UserOperators: TypeAlias = Mapping[str, Callable[..., Any]] | None
MOST_FUNCTIONS = 100
_log = logging.getLogger("cgkn")


def extent_of(fitted: Fitted) -> Extent:
    return Extent(fitted.model.recipe.architecture.periodic, reach=fitted.model.reach_in_spacings)


def functions_of(fitted: Fitted, operators: UserOperators) -> list[Function]:
    if operators is None:
        return []
    if not isinstance(operators, Mapping) or len(operators) > MOST_FUNCTIONS:
        raise CGKNError("Give operators as a few functions by name, as in {'speed': function}.")
    if operators and fitted.schema.observed:
        raise CGKNError("operators are for a model without fixed sensors. Fit without observed.")
    typical = {k: float(np.mean(fitted.ranges.get(k, 1.0))) for k in fitted.schema.hidden}
    return [as_function(str(name), function, typical) for name, function in operators.items()]


def _on_field(
    fitted: Fitted, field: str, located: Located
) -> tuple[Operators, np.ndarray, np.ndarray]:
    """Give each place's operator. Mark those on the grid, and those that are usable."""
    schema, spec = fitted.schema, fitted.model.spec
    assert spec.basis is not None
    span = dict(schema.spans(schema.hidden))[field]
    exists, most_land = ~np.isnan(spec.basis.centre[span]), spec.constants.observations.most_land
    parts, on_grid, usable = [], [], []
    for block in located.in_blocks():
        cells, weights, kinds = operators_on(field, block, schema, extent_of(fitted))
        at_sea, own = over_sea(cells, weights, exists, most_land)
        parts.append(Operators((span.start + at_sea.cells).astype(np.int32), at_sea.weights, kinds))
        on_grid.append(weights.any(1))
        usable.append(own)
    return Operators.joined(parts), np.concatenate(on_grid), np.concatenate(usable)


def as_observations(
    fitted: Fitted, name: str, located: Located, origins: np.ndarray, functions: Sequence[Function]
) -> Observations:
    """Keep a quantity's observations that are usable, with a note of the others.

    Their steps are the rows of their source.
    """
    number = next((i for i, function in enumerate(functions) if function.name == name), None)
    fields = (name,) if number is None else functions[number].checked().fields
    each, on_grids, usables = zip(*(_on_field(fitted, f, located) for f in fields), strict=True)
    operators, on_grid, usable = each[0], np.all(on_grids, 0), np.all(usables, 0)
    if number is not None:
        if np.isnan(located.errors).any():
            raise CGKNError(
                f"The observations of {name!r} need an error, as in error={{{name!r}: 0.1}}."
            )
        columns, weights, _ = zip(*each, strict=True)
        kinds = np.full(len(usable), FUNCTION + number, np.int8)
        operators = Operators(np.hstack(columns), np.hstack(weights), kinds)

    causes = {"off the grid": ~on_grid, "on land, where training had no values": on_grid & ~usable}
    for cause, places in causes.items():
        if count := places[located.which].sum():
            counts = count, len(located.which), name
            _log.warning("%d of %d observations of %r lie %s, and are left out.", *counts, cause)
    rows, which, values, errors = located[:4]
    found = Observations(np.empty((0, 0)), operators, rows, which, values, errors, origins)
    return found.without(~usable[which])


def with_interpolation_error(fitted: Fitted, name: str, observations: Observations) -> Observations:
    """A filter interpolates linearly between two steps. Add what that misses to a stated error.

    With the `increments` of `cgkn.training.increments`, a share α of a step from the later one,
    its variance is  size × variance × [(1 − α) αᵖ + α (1 − α)ᵖ − α (1 − α)].
    """
    basis, early = fitted.model.spec.basis, observations.early
    if basis is None or name not in fitted.increments or not early.any():
        return observations
    (size, power), late = fitted.increments[name], 1 - early
    share = size * (early > 0) * (late * early**power + early * late**power - early * late)
    missed = share.clip(min=0) * (basis.scale[observations.sensors] / observations.durations) ** 2
    return observations._replace(errors=np.sqrt(observations.errors**2 + missed))
