"""An estimate is given at places of the user's choice, which need be no cells of the model."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.placement import extent_of
from cgkn.errors import CGKNError
from cgkn.io.grids.geometry import Geometry
from cgkn.io.grids.interpolation import as_numbers, stencils
from cgkn.io.grids.places import is_label, own_name, roles
from cgkn.io.locating import over_sea
from cgkn.io.series import listed
from cgkn.models.fitted import Fitted
from cgkn.observations.places import Places

_log = logging.getLogger("cgkn")


class Targets(NamedTuple):
    """The user's places have a `grid` of one dimension. Each field has an estimate at those that
    are `usable`, and `places` lists those, field by field."""

    grid: xr.DataArray
    usable: Mapping[str, np.ndarray]
    places: Places

    def span(self, name: str) -> slice:
        """Give where a field's lie among the `places`."""
        stops = dict(zip(self.usable, np.cumsum([*map(np.sum, self.usable.values())]), strict=True))
        return slice(stops[name] - self.usable[name].sum(), stops[name])


def _lists(at: Any) -> dict[str, np.ndarray]:
    if isinstance(at, xr.Dataset | xr.DataArray):
        at = {k: v for k, v in at.coords.items() if v.ndim == 1 and "time" not in v.dims} | (
            {k: v for k, v in at.items() if v.ndim == 1} if isinstance(at, xr.Dataset) else {}
        )
    if not isinstance(at, Mapping | pd.DataFrame) or not len(at):
        raise CGKNError("Give at as lists by coordinate, as in {'lat': [50, 51], 'lon': [0, 2]}.")
    lists = {str(name): np.atleast_1d(np.asarray(values)) for name, values in at.items()}
    if len({own.shape for own in lists.values()}) > 1 or next(iter(lists.values())).ndim > 1:
        raise CGKNError("The places need one list of the same length for each coordinate.")
    return lists


def locate(fitted: Fitted, at: Any) -> Targets:
    """Find the places `at` which the model's hidden fields are wanted."""
    schema, spec, lists = fitted.schema, fitted.model.spec, _lists(at)
    grids = {
        k: v.grid for k, v in schema.fields.items() if k in schema.hidden and v.grid is not None
    }
    if not grids:
        raise CGKNError("This model has no hidden field, so it knows no places. Leave out at.")
    first, count, extent = (
        next(iter(grids.values())),
        len(next(iter(lists.values()))),
        extent_of(fitted),
    )
    geometry, own_roles = Geometry(first, extent.periodic), roles(first)
    known = {own_name(name, first): values for name, values in lists.items()}
    measured = [name for name in known if name in own_roles and not is_label(first, name)]
    by_role = {own_roles[name]: as_numbers(name, known[name]) for name in measured}
    spans, usable, parts = dict(schema.spans(schema.hidden)), {}, []
    for name, grid in grids.items():
        cells, weights = stencils(grid, lists, count, extent)
        exists = (
            ~np.isnan(spec.basis.centre[spans[name]]) if spec.basis else np.ones(grid.size, bool)
        )
        (cells, weights), usable[name] = over_sea(
            cells, weights, exists, spec.constants.observations.most_land
        )
        around = geometry.positions(geometry.by_role(grid))[cells]
        distances = np.linalg.norm(around - geometry.positions(by_role)[:, None], axis=-1)
        parts.append(Places(spans[name].start + cells, weights, distances).where(usable[name]))
    if lacking := [name for name, own in usable.items() if not own.all()]:
        if not any(own.any() for own in usable.values()):
            raise CGKNError("Every place is off the grid or on land. Check the coordinates.")
        _log.warning("Some places are off the grid of %s or on land, and are NaN.", listed(lacking))
    coordinates = {
        name: ("place", by_role.get(own_roles.get(name, ""), values))
        for name, values in known.items()
        if name != "place"
    }
    grid = xr.DataArray(np.arange(count), coordinates, ["place"], attrs={"time_axis": 0})
    return Targets(grid, usable, Places.joined(parts))
