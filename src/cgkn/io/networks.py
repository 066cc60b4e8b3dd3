"""A long table, with a line for each station and time, as fields."""

import logging
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.places import (
    LATITUDE,
    LEVELS,
    LONGITUDE,
    is_level,
    is_station_name,
    role_of_name,
)
from cgkn.io.series import Series, Variable, listed

VALUE, VARIABLE = "value", "variable"
# A level is fixed if it has a line at this share of the times.
LEAST_PRESENCE = 2 / 3
# A station whose coordinates change by less than this many degrees has only been surveyed again.
SURVEY = 0.1
_log = logging.getLogger("cgkn")


def key_columns(table: pd.DataFrame) -> list[str]:
    """These columns say which station a line is of: its label or, failing that, its place."""
    names = [str(name) for name in table.columns]
    stations = [name for name in names if is_station_name(name) or name.lower() == "name"]
    # An id that never repeats numbers the lines themselves.
    stations = [name for name in stations if name.lower() != "id" or table[name].duplicated().any()]
    stations = [
        name for name in stations if (as_labels(table[name].dropna()).astype(str) != "").any()
    ]
    globe = [name for name in names if role_of_name(name) in (LATITUDE, LONGITUDE)]
    return stations[:1] or (globe if len(globe) == 2 else [])


def _is_level_name(name: object) -> bool:
    return str(name).lower() in (*LEVELS, "elevation")


def fixed_levels(table: pd.DataFrame, times: pd.Index) -> list[str]:
    """These columns hold a few levels, each of them at most times, as a mooring's depths are."""
    names = (str(name) for name in table.columns if _is_level_name(name))
    counts = {name: table[name].nunique() for name in names if table[name].dtype.kind in "iuf"}
    return [
        name
        for name, count in counts.items()
        if count > 1 and len(table) >= LEAST_PRESENCE * count * times.nunique()
    ]


def as_labels(column: pd.Series) -> np.ndarray:
    numbers = pd.to_numeric(column, errors="coerce")
    padded = column.dtype.kind == "O" and column.astype(str).str.match(r"\s*0\d").any()
    if padded or numbers.isna().sum() > column.isna().sum():
        return column.fillna("").astype(str).str.strip().str.normalize("NFC").to_numpy(str)
    return numbers.to_numpy(np.int64 if (numbers % 1 == 0).all() else float)


def _note_lookalikes(key: str, labels: np.ndarray) -> None:
    """Names that differ only in case, spacing or punctuation may be one, mistyped."""
    names = pd.Series(np.unique(labels))
    bare = names.str.normalize("NFKC").str.casefold().str.replace(r"\W(?!\d)", "", regex=True)
    for _, alike in names[bare.duplicated(keep=False)].groupby(bare):
        spelt = " and ".join(map(repr, alike))
        _log.warning("%s are taken to be different in %r. If not, spell them alike.", spelt, key)


def numbered_cells(keys: Mapping[str, np.ndarray], lines: int) -> tuple[np.ndarray, np.ndarray]:
    """Each line's cell, and each cell's first line. Cells are in the order of their keys."""
    if not keys:
        return np.zeros(lines, int), np.zeros(1, int)
    cells = pd.DataFrame(keys).groupby([*keys]).ngroup().to_numpy()
    return cells, np.unique(cells, return_index=True)[1]


def _fixed_places(
    placing: Mapping[str, np.ndarray], rows: np.ndarray, cells: np.ndarray
) -> dict[str, np.ndarray]:
    """Give each cell's latest value of those coordinates that stay, but for a new survey."""
    order, found = np.argsort(rows, kind="stable"), {}
    for name, values in placing.items():
        by_cell = pd.Series(values[order]).groupby(cells[order])
        moved, on_globe = (by_cell.max() - by_cell.min()).max(), not _is_level_name(name)
        if not moved > SURVEY * on_globe:
            found[name] = by_cell.last().to_numpy()
        if moved > 0 and on_globe:
            fate = "has its latest" if name in found else "has none; to use them, give fit a grid"
            _log.warning("A station's %r moves by up to %.3g, so each %s.", name, moved, fate)
    return found


def as_fields(lines: Series, labels: pd.DataFrame, keys: list[str]) -> Series:
    """The series has a row for each line of a table, and `labels` are those lines as text.

    The columns `keys` name the cells. So do any levels, if a station has several at one time. A
    place or a height that never changes at a station becomes one of its coordinates.
    """
    numbers = {name: v.values[:, 0] for name, v in lines.variables.items()}
    if labels[keys].isna().any(axis=None):
        line = labels.index[labels[keys].isna().any(axis=1)][0]
        raise CGKNError(f"Line {line} has no {listed(keys)}. Fill it in or remove it.")
    named = {name: numbers[name] if len(keys) > 1 else as_labels(labels[name]) for name in keys}
    for name in (name for name in keys if named[name].dtype.kind == "U"):
        _note_lookalikes(name, named[name])
    stacked = VARIABLE in labels and VALUE in numbers
    kinds = as_labels(labels[VARIABLE]).astype(str) if stacked else np.zeros(len(labels), int)
    rows, times = pd.factorize(lines.times, sort=True)
    levels = (k for k, v in lines.variables.items() if _is_level_name(k) or is_level(k, v.attrs))
    for level in levels:
        if pd.MultiIndex.from_arrays([rows, kinds, *named.values()]).has_duplicates:
            named[level] = numbers[level]
    cells, firsts = numbered_cells(named, len(rows))
    repeated = pd.MultiIndex.from_arrays([rows, kinds, cells]).duplicated()
    if repeated.any():
        which = ", ".join(f"{name} {values[repeated][0]}" for name, values in named.items())
        raise CGKNError(
            f"Times repeat: {lines.times[repeated][0]} appears more than once for "
            f"{which or 'one variable'}. Keep one line for each."
        )

    placing = [n for n in numbers if role_of_name(n) in (LATITUDE, LONGITUDE) or _is_level_name(n)]
    places = _fixed_places(
        {name: numbers[name] for name in placing if name not in named}, rows, cells
    )
    coordinates = {name: own[cells] for name, own in places.items()} | named
    coordinates = {name: coordinates[name] for name in (*placing, *named) if name in coordinates}
    dimension = next(iter(named)) if len(named) == 1 else "cell"
    along = {name: (dimension, values[firsts]) for name, values in coordinates.items()}
    grid = xr.DataArray(np.arange(len(firsts)), along, [dimension], attrs={"time_axis": 0})

    def spread(name: str, chosen: slice | np.ndarray) -> Variable:
        values = np.full((len(times), len(firsts)), np.nan)
        values[rows[chosen], cells[chosen]] = numbers[name][chosen]
        return Variable(values, dict(lines.variables[name].attrs), grid if named else None)

    if stacked:
        variables = {str(kind): spread(VALUE, kinds == kind) for kind in pd.unique(kinds)}
        for name in {*numbers} - {VALUE, VARIABLE, *coordinates}:
            _log.warning("Column %r is left out, since the values are in %r.", name, VALUE)
    else:
        variables = {name: spread(name, slice(None)) for name in numbers if name not in coordinates}
    return Series(times, variables, lines.clock)
