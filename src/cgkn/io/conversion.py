"""One table as a `Series`, with its rows as they come."""

import logging
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError, NoRows
from cgkn.io.binning import binned_times, named_step
from cgkn.io.flags import Flags, bad_marks, flags_of, is_flag, spread_over, without_flagged
from cgkn.io.grids.places import LATITUDE, LONGITUDE, is_vertical, role_of
from cgkn.io.missing_codes import named_codes
from cgkn.io.networks import VALUE, VARIABLE, as_fields, fixed_levels, key_columns
from cgkn.io.options import ReadOptions
from cgkn.io.series import Series, Variable, listed, numbered
from cgkn.io.tables.numbers import as_numbers
from cgkn.io.times.axis import TimeStep, rows_within
from cgkn.io.times.columns import assemble, is_marked_as_time, is_time_name, time_columns
from cgkn.io.times.dates import UnreadableTime

MOST_UNREADABLE = 100
LINES_A_TIME = 1.5
_log = logging.getLogger("cgkn")


def _with_index(frame: pd.DataFrame, options: ReadOptions) -> tuple[pd.DataFrame, int | None]:
    """A frame's index as its first column, as in its CSV. Also say if that is surely the time."""
    index = frame.index
    if isinstance(index, pd.MultiIndex):
        return frame.reset_index(allow_duplicates=True), None
    name = "" if index.name is None else str(index.name)
    counts_rows = index.dtype.kind in "iu" and not is_time_name(name)
    if counts_rows and name != options.time or options.time not in (None, name):
        return frame, None
    table = frame.reset_index(drop=True)
    table.insert(0, name, index, allow_duplicates=True)
    return table, 0


def _report_faults(faults: dict[str, pd.Series], rows: pd.Index, options: ReadOptions) -> None:
    """`faults` has each column's cells that are no numbers. Only those in the `rows` matter.

    A model takes them as gaps. In training they may be a sign of a misread file.
    """
    inside = {name: cells[cells.index.isin(rows)] for name, cells in faults.items() if len(cells)}
    words = ",".join(dict.fromkeys(word for cells in inside.values() for word in cells))
    for name, cells in inside.items():
        if len(cells) and options.expected.columns:
            _log.warning(
                "Column %r: %d cell(s), such as %r, hold no finite number, and are taken as gaps.",
                name, len(cells), cells.iloc[-1],
            )  # fmt: skip
        elif len(cells):
            raise CGKNError(
                f"{_place(cells)}: {cells.iloc[0]!r} in column {name!r} is not a finite number. "
                f"Mend it, or give --missing={words!r} if that marks missing values."
            )


def _place(cells: pd.Series) -> str:
    return f"{str(cells.index.name or 'row').capitalize()} {cells.index[0]}"


def _no_time(table: pd.DataFrame) -> CGKNError:
    return CGKNError(
        f"None of the columns ({listed([*map(str, table.columns)])}) is known to be the time. Name "
        "it with --time, or give --time none if the rows are evenly spaced with none left out."
    )


def _times_of(
    columns: list[pd.Series], options: ReadOptions, step: TimeStep | None
) -> tuple[pd.Index, np.ndarray]:
    """The times, and the rows that they are of. A feed loses only its unreadable rows."""
    rows = np.arange(len(columns[0]))
    for _ in range(MOST_UNREADABLE if options.expected.feed else 0):
        try:
            return assemble([column.iloc[rows] for column in columns], options, step), rows
        except UnreadableTime as error:
            sound = columns[0].index[rows] != error.line
            if sound.all() or not sound.any():
                raise
            _log.warning("%s That row is left out.", str(error).partition(". ")[0] + ".")
            rows = rows[sound]
    return assemble([column.iloc[rows] for column in columns], options, step), rows


def long_keys(times: pd.Index, labels: pd.DataFrame, options: ReadOptions) -> list[str] | None:
    """Give any columns that name a line's station, if those, its level or a column of variables
    tell many lines of one time apart. A few repeats are a fault."""
    keys, stacked = key_columns(labels), {VARIABLE, VALUE} <= {*labels}
    levels = fixed_levels(labels, times)
    if not (keys or levels or stacked) or not len(times):
        return None
    steps = pd.Index(binned_times(times, named_step(options.step))[0]) if options.step else times
    distinct = labels[keys + levels + [VARIABLE] * stacked].assign(at=steps).drop_duplicates()
    return (
        keys
        if options.decide("long_table", len(distinct) >= LINES_A_TIME * steps.nunique())
        else None
    )


def _places_it(name: str, attrs: Mapping[Any, Any]) -> bool:
    """Say whether it gives the others' time or place. A name such as `level` cannot tell."""
    is_on_globe = role_of(name, attrs) in (LATITUDE, LONGITUDE)
    return is_marked_as_time(attrs) or is_on_globe or is_vertical("", attrs)


def with_flags_applied(
    variables: Mapping[str, Variable],
    attrs: Mapping[str, Mapping[Any, Any]],
    flags: Mapping[str, Flags],
    options: ReadOptions,
) -> dict[str, Variable]:
    """Apply to each of the `variables`, which have those `attrs`, the `flags` that are its."""
    found = dict(variables)
    marks = cache(lambda label: bad_marks(label, flags[label], options.good_flags))
    placing = [name for name, own in attrs.items() if flags and _places_it(name, own)]
    shared = [flag for name in placing for flag in flags_of(name, attrs[name], flags)]
    for name, variable in variables.items() if flags else ():
        own = attrs.get(name, {})
        if name not in flags and not _places_it(name, own) and not is_vertical(name, own):
            labels = flags_of(name, own, flags) + shared
            its = {
                label: spread_over(marks(label), flags[label], variable.grid) for label in labels
            }
            values = without_flagged(name, variable.values, its)
            found[name] = variable._replace(values=values)
    return found


def from_frame(
    frame: pd.DataFrame, options: ReadOptions, step: TimeStep | None, by_line: bool = False
) -> tuple[Series, np.ndarray]:
    """Give the series, and the frame's rows that it was made of.

    A frame in memory may have its time in the index. One from a file is indexed by line.
    A long table becomes fields, unless it is wanted `by_line`.
    """
    if frame.empty:
        raise NoRows("The data have no rows.")
    in_file = "decimal" in frame.attrs
    table, base = (frame, None) if in_file else _with_index(frame, options)
    decimal, units = frame.attrs.get("decimal", "."), frame.attrs.get("units")
    units = units if isinstance(units, dict) else {}
    # pandas copies the attributes for every column that is taken.
    table = table.copy(deep=False)
    table.attrs = {}
    words = named_codes(options.missing)[1]
    typed = [
        as_numbers(table.iloc[:, i], decimal, words, str(name) in options.expected.columns)
        for i, name in enumerate(table.columns)
    ]
    columns, faults = zip(*typed, strict=True)
    labels = table.rename(columns=str).loc[:, lambda own: ~own.columns.duplicated()]
    table = pd.DataFrame(
        {i: c.array for i, c in enumerate(columns)}, table.index, copy=False
    ).set_axis(table.columns, axis=1)

    chosen = [] if options.time == "none" else time_columns(table, options, base)
    for i in (i for i in chosen if len(faults[i]) and not options.expected.feed):
        raise CGKNError(
            f"{_place(faults[i])}: the time {faults[i].iloc[0]!r} cannot be read. Mend it."
        )
    clock = ", ".join(str(table.columns[i]) or "the index" for i in chosen)
    timed = np.arange(len(table))
    if chosen:
        times, timed = _times_of([columns[i] for i in chosen], options, step)
        options.found["time"] = "\n".join(str(table.columns[i]) for i in chosen)
    elif options.time == "none" or (in_file and options.usual("time") == "none"):
        times = pd.RangeIndex(len(table))
    elif in_file:
        raise _no_time(table)
    else:
        times = assemble([frame.index.to_series()], options, step)
        clock = "the index"

    wanted = rows_within(times, options.start, options.end)
    times, rows = times[wanted], timed[wanted]
    labels = labels.iloc[rows]
    keys = None if by_line else long_keys(times, labels, options)
    if keys is not None:
        texts = {*(keys if len(keys) == 1 else ()), *[VARIABLE] * (VALUE in labels)}
        chosen = [*chosen, *(i for i, name in enumerate(table.columns) if str(name) in texts)]
    names = []
    variables = []
    others = {str(name): faults[i] for i, name in enumerate(table.columns) if i not in chosen}
    _report_faults(others, table.index[rows], options)
    flags = {str(c.name): Flags(c.to_numpy()[rows, None]) for c in columns if is_flag(str(c.name))}
    for i, (name, column) in enumerate(zip(map(str, table.columns), columns, strict=True)):
        if i in chosen:
            continue
        if not name or column.dtype.kind not in "iufb":
            reason = "has no name" if not name else "does not hold numbers"
            if name not in flags:
                _log.warning("Column %r %s, and is left out.", name or i + 1, reason)
            continue
        names.append(name)
        values = column.to_numpy(float, na_value=np.nan)[rows, None]
        variables.append(Variable(values, {}))
    by_name = dict(zip(numbered(names), variables, strict=True))
    series = Series(times, with_flags_applied(by_name, {}, flags, options), clock)
    series = series if keys is None else as_fields(series, labels, keys)
    for name, variable in series.variables.items():
        if unit := units.get(
            name if name in units else name.rpartition("_")[0] * (name not in names)
        ):
            variable.attrs["units"] = unit
    return series, rows
