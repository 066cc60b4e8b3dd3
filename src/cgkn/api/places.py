"""An estimate is given at places of the user's choice, which need be no cells of the model."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.instruments import extent_of
from cgkn.errors import CGKNError
from cgkn.io.grids.geometry import Geometry
from cgkn.io.grids.interpolation import Stencils, as_numbers, stencils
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


def coordinate_lists(at: Any) -> dict[str, np.ndarray]:
    if isinstance(at, xr.Dataset | xr.DataArray):
        at = {k: v for k, v in at.coords.items() if v.ndim == 1 and "time" not in v.dims} | (
            {k: v for k, v in at.items() if v.ndim == 1} if isinstance(at, xr.Dataset) else {}
        )
    if not isinstance(at, Mapping | pd.DataFrame) or not len(at):
        raise CGKNError("Give the places as lists by coordinate: {'lat': [50, 51], 'lon': [0, 2]}.")
    lists = {str(name): np.atleast_1d(np.asarray(values)) for name, values in at.items()}
    if len({own.shape for own in lists.values()}) > 1 or next(iter(lists.values())).ndim > 1:
        raise CGKNError("The places need one list of the same length for each coordinate.")
    return lists


def _coordinates(at: Any, grid: xr.DataArray) -> dict[str, np.ndarray]:
    """Give the places' under the `grid`'s own names, and as numbers where its own are."""
    lists = {own_name(name, grid): values for name, values in coordinate_lists(at).items()}
    measured = [name for name in lists if name in roles(grid) and not is_label(grid, name)]
    return lists | {name: as_numbers(name, lists[name]) for name in measured}


def _distances(
    geometry: Geometry, grid: xr.DataArray, coordinates: Mapping[str, np.ndarray], where: Stencils
) -> np.ndarray:
    """A place that is given only by the grid's dimensions lies where its stencil says."""
    around = geometry.positions(geometry.by_role(grid))[where.cells]
    own = {role: coordinates[name] for name, role in roles(grid).items() if name in coordinates}
    has_all = all(role in own for group in geometry.groups for role in group)
    if has_all or not {*grid.squeeze().dims} <= {*coordinates}:
        points = geometry.positions(own)
    else:
        points = (where.weights[..., None] * around).sum(1)
    return np.asarray(np.linalg.norm(around - points[:, None], axis=-1))


def locate(fitted: Fitted, at: Any) -> Targets:
    """Find the places `at` which the model's hidden fields are wanted."""
    schema, spec, extent = fitted.schema, fitted.model.spec, extent_of(fitted)
    fields = {name: field.grid for name, field in schema.fields.items() if name in schema.hidden}
    if not (grids := {name: grid for name, grid in fields.items() if grid is not None}):
        raise CGKNError("This model has no hidden field, so it knows no places. Leave out at.")
    first, spans = next(iter(grids.values())), dict(schema.spans(schema.hidden))
    geometry, coordinates = Geometry(first, extent.periodic), _coordinates(at, first)
    count, most_land = len(next(iter(coordinates.values()))), spec.constants.observations.most_land
    usable, parts = {}, []
    for name, grid in grids.items():
        centres = spec.basis.centre[spans[name]] if spec.basis else np.zeros(grid.size)
        around = stencils(grid, coordinates, count, extent)
        where, usable[name] = over_sea(*around, ~np.isnan(centres), most_land)
        distances = _distances(geometry, grid, coordinates, where)
        places = Places(spans[name].start + where.cells, where.weights, distances)
        parts.append(places.where(usable[name]))
    if lacking := [name for name, own in usable.items() if not own.all()]:
        if not any(own.any() for own in usable.values()):
            raise CGKNError("Every place is off the grid or on land. Check the coordinates.")
        _log.warning("Some places are off the grid of %s or on land, and are NaN.", listed(lacking))
    along = {name: ("place", values) for name, values in coordinates.items()}
    grid = xr.DataArray(np.arange(count), along, ["place"], attrs={"time_axis": 0})
    return Targets(grid, usable, Places.joined(parts))
