"""One variable is put together here from the pieces that several sources have of it."""

import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded, rows_at, value_range
from cgkn.io.series import Conflict, Counts, Variable, on_grid
from cgkn.io.station_lists import all_stations
from cgkn.io.times.axis import least_gap
from cgkn.io.units import conversion, conversion_for

_log = logging.getLogger("cgkn")


class Piece(NamedTuple):
    """One source's part of a variable has its `rows` on the axis and, if averaged, its `counts`."""

    variable: Variable
    rows: np.ndarray
    counts: Counts | None


def _in_units_of(name: str, piece: Variable, whole: Variable) -> Variable:
    if not (whole.units and piece.units) or whole.units == piece.units:
        return piece
    if conversion(piece.units, whole.units) is None:
        _log.warning("%r is in %s in one file, and %s in another.", name, whole.units, piece.units)
        return piece
    convert = conversion_for(
        name, piece.values, piece.units, whole.units, value_range([whole.values])
    )
    return piece._replace(values=convert(piece.values))


def _widened(piece: Piece, cells: np.ndarray, grid: xr.DataArray) -> Piece:
    """Put its columns at those `cells` of a larger `grid`."""

    def wide(values: np.ndarray, fill: float) -> np.ndarray:
        found = np.full((len(values), grid.size), fill, values.dtype)
        found[:, cells] = loaded(values)
        return found

    variable = Variable(wide(piece.variable.values, np.nan), piece.variable.attrs, grid)
    counts = piece.counts and piece.counts._replace(values=wide(piece.counts.values, 0))
    return piece._replace(variable=variable, counts=counts)


def _with_all_stations(name: str, pieces: list[Piece]) -> list[Piece]:
    """Each piece gets gaps for the stations that only others have."""
    if not (found := all_stations([own.variable.grid for own in pieces])):
        return pieces
    grid, cells = found
    _log.warning("The files have %r at different stations, %d in all.", name, grid.size)
    ends = np.cumsum([own.variable.values.shape[1] for own in pieces])
    return [_widened(*pair, grid) for pair in zip(pieces, np.split(cells, ends[:-1]), strict=True)]


def _are_means_of_one_record(pieces: list[Piece]) -> bool:
    """Means of scattered values may overlap, as two ships' do. Others may share only an end."""
    if any(piece.counts is None for piece in pieces):
        return False
    spans = ((rows[0], rows[-1]) for _, rows, counts in pieces if counts and not counts.scattered)
    return least_gap(spans) >= 0


def _pooled(name: str, pieces: list[Piece], whole: Variable, length: int) -> np.ndarray:
    """Give the means (length, cells) of all the values that the pieces' means were made of."""
    sums, totals = np.zeros((2, length, whole.values.shape[1]))
    for variable, rows, counts in pieces:
        assert counts is not None
        weights = on_grid(name, variable._replace(values=counts.values), whole.grid)
        sums[rows] += weights * np.nan_to_num(on_grid(name, variable, whole.grid))
        totals[rows] += weights
    return sums / np.where(totals, totals, np.nan)


def merged_pieces(name: str, pieces: list[Piece], times: pd.Index, revise: bool) -> Variable:
    """Two values for one time conflict, unless the later may `revise` the earlier."""
    pieces = _with_all_stations(name, pieces)
    whole = max((piece.variable for piece in pieces), key=lambda v: v.values.shape[1])
    if len(pieces) == 1 and np.array_equal(pieces[0].rows, np.arange(len(times))):
        return whole
    pieces = [own._replace(variable=_in_units_of(name, own.variable, whole)) for own in pieces]
    if _are_means_of_one_record(pieces):
        return whole._replace(values=_pooled(name, pieces, whole, len(times)))
    gap = np.full((1, whole.values.shape[1]), np.nan, whole.values.dtype)
    lines = np.concatenate([*(on_grid(name, own.variable, whole.grid) for own in pieces), gap])
    first, *repeats = _lines_by_row(np.concatenate([own.rows for own in pieces]), len(times))
    values = rows_at(lines, first)
    for again in repeats:
        later = rows_at(lines, again)
        # One file may have single precision, or have had other units.
        differ = np.abs(values - later) > 1e-6 * np.abs(values) + 1e-12
        if not revise and (clash := loaded(differ.any(1))).any():
            raise Conflict(
                f"Two files give different values of {name!r} at {times[clash.argmax()]}. "
                "Rename the column in one of them or, if they are separate runs, give --runs."
            )
        values = np.where(np.isnan(later), values, later)
    return whole._replace(values=values)


def _lines_by_row(rows: np.ndarray, length: int) -> np.ndarray:
    """Give each row's first line, its second, … or one beyond them all: (turns, length)."""
    turns = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    lines = np.full((1 + turns.max(initial=0), length), len(rows))
    lines[turns, rows] = np.arange(len(rows))
    return lines
