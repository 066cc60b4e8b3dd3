"""Producers name the columns of a table in many ways, which are brought to one here."""

import re
from collections.abc import Collection
from itertools import zip_longest

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.cf import decoded
from cgkn.io.grids.places import (
    LATITUDE,
    LONGITUDE,
    USUAL_UNITS,
    degrees_per_unit,
    in_degrees,
    role_of_name,
)
from cgkn.io.networks import VALUE, VARIABLE
from cgkn.io.tables.numbers import as_numbers
from cgkn.io.units import conversion

_WITH_UNITS = re.compile(r"(.+?) *[(\[](.*)[)\]]")
_HEMISPHERES = {r"^\s*([\d.,]+)[ °]*[NE]\s*$": r"\1", r"^\s*([\d.,]+)[ °]*[SW]\s*$": r"-\1"}
_LETTERS = {LATITUDE: "NS", LONGITUDE: "EW"}
_SYNONYMS = {
    VALUE: re.compile(r"(obs(ervation)?|data)?[ _]?value", re.IGNORECASE),
    VARIABLE: re.compile(
        r"(variable|param(eter)?|element|quantity)([ _]?(name|id|code))?", re.IGNORECASE
    ),
    "units": re.compile(r"units?|uom", re.IGNORECASE),
}


def _with_units_apart(table: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """A header may give each column as NAME (UNITS). It does so if it has ERDDAP's name for the
    time, or if a `wanted` name is there only in that form. The places of what is wanted lose
    their units anyway, if those must be converted."""
    split = {name: (m[1], m[2]) for name in table if (m := _WITH_UNITS.fullmatch(str(name)))}
    split = {k: pair for k, pair in split.items() if k not in wanted and pair[0] not in table}
    bare = {name for name, _ in split.values()}
    if len(bare) < len(split) or not ("time (UTC)" in split or bare & {*wanted}):
        places = {k: pair for k, pair in split.items() if role_of_name(k) in USUAL_UNITS}
        split = {k: pair for k, pair in places.items() if wanted and degrees_per_unit(pair[1]) != 1}
    if not split:
        return table
    found = table.rename(columns={whole: name for whole, (name, _) in split.items()})
    found.attrs = table.attrs | {"units": table.attrs.get("units", {}) | dict(split.values())}
    return found


def _synonym(table: pd.DataFrame, ours: str, wanted: Collection[str]) -> str | None:
    """But for the value, such a column holds text."""
    alike = (
        k for k in table if _SYNONYMS[ours].fullmatch(str(k)) and (k == ours or k not in wanted)
    )
    usable = [
        k for k in alike if table[k].ndim == 1 and (ours == VALUE or table[k].dtype.kind == "O")
    ]
    return ours if ours in usable else next(iter(usable), None)


def _numbers(table: pd.DataFrame, name: str) -> pd.Series:
    return as_numbers(table[name], table.attrs.get("decimal", "."), (), numeric=True)[0]


def _in_common_units(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Each line has its units in that `column`. Each variable takes those of its first."""
    kinds = table[VARIABLE] if VARIABLE in table else np.full(len(table), VALUE)
    values, changed = _numbers(table, VALUE).to_numpy(float, copy=True), False
    units: dict[str, str] = {}
    for (kind, have), lines in table.groupby([kinds, table[column]], sort=False).indices.items():
        want = units.setdefault(str(kind), have)
        if (found := conversion(have, want)) is None:
            raise CGKNError(
                f"{kind!r} is in {want} on some lines, and in {have} on others. Mend that."
            )
        values[lines], changed = found(values[lines]), changed or found != (1, 0)
    common = table.drop(columns=column).assign(**{VALUE: values} if changed else {})
    common.attrs = table.attrs | {"units": table.attrs.get("units", {}) | units}
    return common


def _holds_only(column: pd.Series, letters: str) -> bool:
    is_text = column.ndim == 1 and column.dtype.kind == "O" and column.notna().any()
    return bool(is_text and column.dropna().isin([*letters]).all())


def _with_places_in_degrees(table: pd.DataFrame) -> pd.DataFrame:
    """A place may have other units, or its hemisphere: as in 12.5S, or in the next column."""
    for name, following in zip_longest(table.columns, table.columns[1:]):
        role, units = role_of_name(name), table.attrs.get("units", {})
        if role not in USUAL_UNITS or name not in table or table[name].ndim > 1:
            continue
        if table[name].dtype.kind == "O":
            table = table.assign(**{name: table[name].replace(_HEMISPHERES, regex=True)})
        if following is not None and _holds_only(table[following], _LETTERS[role]):
            signs = np.where(table[following] == _LETTERS[role][1], -1, 1)
            signed = signs * _numbers(table, name).abs()
            table = table.assign(**{name: signed}).drop(columns=following)
        if degrees_per_unit(units.get(name)) != 1:
            table = table.assign(**{name: in_degrees(_numbers(table, name), units[name])})
            table.attrs = table.attrs | {"units": units | {name: USUAL_UNITS[role]}}
    return table


def _with_dates(table: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """Numbers whose units are CF's for a time become dates, unless `wanted` as a variable."""
    for name, units in table.attrs.get("units", {}).items():
        if " since " in units and name in table and name not in wanted and table[name].ndim == 1:
            times = decoded(xr.DataArray(table[name].to_numpy(), attrs={"units": units}))
            table = table.assign(**{name: times})
    return table


def with_usual_columns(
    table: pd.DataFrame, wanted: Collection[str], plain_times: bool
) -> pd.DataFrame:
    """Any name that is `wanted` as it stands is kept. Units go into `attrs["units"]`."""
    table = _with_places_in_degrees(_with_units_apart(table, wanted))
    table = table if plain_times else _with_dates(table, wanted)
    value, variable, units = (_synonym(table, ours, wanted) for ours in _SYNONYMS)
    if value and variable and table[variable].nunique() > (VALUE not in table or not wanted):
        table = table.rename(columns={value: VALUE, variable: VARIABLE})
    return _in_common_units(table, units) if units and VALUE in table else table
