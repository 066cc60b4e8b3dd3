"""A source's names for its variables and coordinates are matched with a model's own."""

import logging
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.io.flags import flags_of
from cgkn.io.grids.coordinates import places_in
from cgkn.io.grids.places import USUAL_UNITS, is_level, is_vertical, own_name, roles
from cgkn.io.reading import Table
from cgkn.io.record import Schema
from cgkn.io.series import listed
from cgkn.io.units import Conversion, conversion

_DIRECTIONS = {"up": 1, "height": 1, "altitude": 1, "down": -1, "depth": -1}
_log = logging.getLogger("cgkn")


def attributes(table: Table) -> dict[str, Mapping[Any, Any]]:
    """Give those of each column or variable."""
    if isinstance(table, xr.Dataset):
        return {str(name): own.attrs for name, own in table.variables.items()}
    units = table.attrs.get("units", {})
    names = map(str, [*table.columns, *filter(None, table.index.names)])
    return {name: {"units": units[name]} if name in units else {} for name in names}


def grids_of(schema: Schema) -> list[xr.DataArray]:
    return [field.grid for field in schema.fields.values() if field.grid is not None]


def is_place(name: str, schema: Schema) -> bool:
    return any(own_name(name, grid) in (*grid.dims, *grid.coords) for grid in grids_of(schema))


def _coordinates(schema: Schema) -> dict[str, xr.DataArray]:
    return {name: grid[name] for grid in grids_of(schema) for name in roles(grid)}


def _other_names(table: Table, schema: Schema, quantities: Collection[str]) -> dict[str, str]:
    """By the source's name, give the model's for whatever it has only under another."""
    theirs, ours = attributes(table), _coordinates(schema)
    wanted = {
        name: schema.fields[name].attrs if name in schema.fields else {} for name in quantities
    }
    wanted |= {name: own.attrs for name, own in ours.items()}
    spare, found = {name: own for name, own in theirs.items() if name not in wanted}, {}
    places = places_in(table) if isinstance(table, xr.Dataset) else {}
    by_role = {name: role for grid in grids_of(schema) for name, role in roles(grid).items()}
    for name, attrs in wanted.items():
        if name in theirs or any(own_name(k, g) == name for k in spare for g in grids_of(schema)):
            continue
        standard, vertical = attrs.get("standard_name"), name in ours and is_vertical(name, attrs)
        placing = [k for k in spare if k in places and places[k] == by_role.get(name)]
        signs = (
            [k for k in spare if k.lower() == name.lower()],
            [k for k in placing if k in table.coords],
            placing,
            [k for k, own in spare.items() if standard and own.get("standard_name") == standard],
            [k for k, own in spare.items() if vertical and is_vertical(k, own)],
            [k for k, own in spare.items() if vertical and is_level(k, own)],
        )
        if len(alike := next(filter(None, signs), [])) == 1:
            found[alike[0]] = name
            del spare[alike[0]]
            _log.log(
                logging.INFO if name in ours else logging.WARNING,
                "%r is taken as %r.",
                *alike,
                name,
            )
        elif alike:
            _log.warning(
                "%s could each be %r. Keep one, or give it that name.", listed(alike), name
            )
    return found


def _direction(name: str, attrs: Mapping[Any, Any]) -> int:
    """It is 1 for a coordinate that grows upwards, −1 for one that does not, and 0 if unknown."""
    signs = (attrs.get("positive"), attrs.get("standard_name"), name)
    return next(filter(None, (_DIRECTIONS.get(str(sign).lower()) for sign in signs)), 0)


def _coordinate_conversion(name: str, attrs: Mapping[Any, Any], ours: xr.DataArray) -> Conversion:
    have, want = str(attrs.get("units", "")), str(ours.attrs.get("units", ""))
    found = conversion(have, want) if have and want else Conversion()
    directions = _direction(name, attrs), _direction(str(ours.name), ours.attrs)
    if found is None and directions[1] < 0 and (decibars := conversion(have, "dbar")):
        _log.warning("Each decibar of %r is taken as a metre of %r.", name, ours.name)
        return Conversion(decibars.scale * (conversion("m", want) or Conversion()).scale)
    return Conversion((found or Conversion()).scale * (-1 if np.prod(directions) < 0 else 1))


def _renamed(data: xr.Dataset, names: Mapping[str, str]) -> xr.Dataset:
    """A variable keeps the flags that were named after it."""
    every = [*map(str, data.variables)]
    for name in names.keys() & data.data_vars.keys():
        if flags := flags_of(name, data[name].attrs, every):
            data = data.assign({name: data[name].assign_attrs(ancillary_variables=" ".join(flags))})
    return data.rename(names)


def _at_precise_places(data: xr.Dataset) -> xr.Dataset:
    """A mooring may have both its nominal place, which has an `axis`, and that of each sample."""
    for role in USUAL_UNITS if "featureType" in data.attrs else ():
        named = [k for k, own in data.variables.items() if own.attrs.get("standard_name") == role]
        nominal = [name for name in named if "axis" in data[name].attrs]
        if len(named) == 2 and len(nominal) == 1:
            (precise,) = {*named} - {*nominal}
            places = data[precise].variable.fillna(data[nominal[0]].variable)
            data = data.drop_vars(named).assign_coords({nominal[0]: places})
    return data


def in_model_terms(table: Table, schema: Schema, quantities: Collection[str]) -> Table:
    """Give it with the model's names, and with its coordinates in their units and direction."""
    table = _at_precise_places(table) if isinstance(table, xr.Dataset) else table
    theirs, names, ours = (
        attributes(table),
        _other_names(table, schema, quantities),
        _coordinates(schema),
    )
    for name, attrs in theirs.items():
        if (own := ours.get(names.get(name, name))) is None or name not in table:
            continue
        convert = _coordinate_conversion(name, attrs, own)
        if convert != Conversion() and table[name].dtype.kind in "iuf":
            values: Any = convert(np.asarray(table[name]))
            if isinstance(table, xr.Dataset):
                values = table[name].dims, values, own.attrs
            table = table.assign(**{name: values})
    if isinstance(table, pd.DataFrame) and names:
        units = {names.get(name, name): own["units"] for name, own in theirs.items() if own}
        table = table.rename(columns=names)
        table.attrs = table.attrs | {"units": units}
    return _renamed(table, names) if isinstance(table, xr.Dataset) and names else table
