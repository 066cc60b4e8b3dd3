"""The variables that a model uses, and their values as one array in the model's order."""

import logging
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from cgkn.blocks import is_large, loaded, row_by_row, value_range
from cgkn.errors import CGKNError
from cgkn.io.flags import is_flag
from cgkn.io.grids.areas import cell_areas
from cgkn.io.grids.places import place_key
from cgkn.io.series import (
    LABEL,
    Series,
    Variable,
    cell_names,
    find_columns,
    label_kind,
    listed,
    on_grid,
)
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.columns import is_clock_name
from cgkn.io.times.cycles import check_cycles, cycle_columns, cycle_names
from cgkn.io.units import conversion_for

Names: TypeAlias = str | int | Sequence[str] | Sequence[int]
_DEGREES = re.compile(r"(?i)°|deg(rees?)?[ _]?(t|true)?")
_DIRECTION = re.compile(r"(?i)dir(ection)?(\b|_)|heading|bearing|azimuth|angle|\bm?wd\b")
_log = logging.getLogger("cgkn")


@dataclass(frozen=True)
class Schema:
    """Each name is one column or, if it is in `fields`, all the cells of a grid.

    A field is kept as a variable with no rows. `labels` says, of a column that was a cell of a
    labelled variable, which one it was. `cycles_found` says that nobody asked for the `cycles`.
    The `dialect` says how the training data were read, and `bounds` hold some variables' estimates.
    """

    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    inputs: tuple[str, ...] = ()
    cycles: tuple[str, ...] = ()
    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    fields: dict[str, Variable] = field(default_factory=dict)
    cycles_found: bool = False
    dialect: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, list[float | None]] = field(default_factory=dict)

    def size(self, name: str) -> int:
        return self.fields[name].values.shape[1] if name in self.fields else 1

    def areas(self, name: str) -> np.ndarray:
        """Each of a variable's cells counts this much."""
        grid = self.fields[name].grid if name in self.fields else None
        return np.ones(self.size(name)) if grid is None else cell_areas(grid)

    def columns(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(column for name in names for column in cell_names(name, self.size(name)))

    def spans(self, names: Sequence[str], first: int = 0) -> Iterator[tuple[str, slice]]:
        """Give where each variable lies, if they stand side by side from column `first` on."""
        for name in names:
            yield name, slice(first, first + self.size(name))
            first += self.size(name)

    def column_bounds(self) -> np.ndarray | None:
        """Give any bounds as an array (2, observed and hidden columns)."""
        if not self.bounds:
            return None
        names = self.observed + self.hidden
        pairs = np.array([self.bounds.get(name, [None, None]) for name in names], float)
        pairs = np.where(np.isnan(pairs), [-np.inf, np.inf], pairs)
        return pairs.repeat([*map(self.size, names)], 0).T

    @property
    def given(self) -> int:
        """This many columns come before the hidden ones."""
        return len(self.columns(self.observed + self.inputs)) + len(cycle_names(self.cycles))


@dataclass(frozen=True)
class Record:
    """`values` is (T, observed, inputs, cycles, hidden), on the regular axis `times`."""

    schema: Schema
    times: pd.Index
    step: TimeStep | None
    values: np.ndarray

    @property
    def observed(self) -> tuple[str, ...]:
        return self.schema.columns(self.schema.observed)

    @property
    def hidden(self) -> tuple[str, ...]:
        return self.schema.columns(self.schema.hidden)

    @property
    def names(self) -> tuple[str, ...]:
        return self.observed + self.hidden


def as_list(names: Names | None) -> list[str]:
    if isinstance(names, str):
        return names.split(",")
    return [] if names is None else [str(name) for name in np.atleast_1d(names)]


def choose_schema(
    series: Series,
    observed: Names | None,
    hidden: Names | None = None,
    fields: Names | None = None,
    inputs: Names | None = None,
    cycles: object = None,
) -> Schema:
    """By default every other variable is hidden. A field that is named nowhere else is, too.

    If fields are named and nothing is observed, only they are hidden by default.
    """
    whole = as_list(fields)
    columns = series.columns(whole)
    available = list(columns)
    seen = () if observed is None else find_columns(observed, available)
    forcing = () if inputs is None else find_columns(inputs, available)
    taken = {*seen, *forcing}
    rest = [name for name in available if name not in taken]
    if hidden is None and observed is None and whole:
        unseen = tuple(name for name in whole if name in rest)
    elif hidden is None:
        for name in filter(is_clock_name, rest):
            _log.warning("Column %r is named as a time, and is left out unless asked for.", name)
        unseen = tuple(name for name in rest if not is_clock_name(name))
    else:
        unseen = find_columns(hidden, available)
        unseen += tuple(name for name in whole if name in rest and name not in unseen)
    if both := sorted({*seen} & {*unseen}):
        raise CGKNError(f"{listed(both)} cannot be both observed and hidden. Choose one.")
    if both := sorted({*forcing} & {*seen, *unseen}):
        raise CGKNError(f"{listed(both)} cannot be an input and also be estimated. Choose one.")
    if not unseen or (observed is not None and not seen):
        raise CGKNError(
            f"A model needs an observed and a hidden variable, from: {listed(available)}. "
            "Training data must hold both kinds."
        )

    used = {name: columns[name] for name in (*seen, *forcing, *unseen)}
    _refuse_pieces({name: used[name] for name in seen})
    _note_angles(used)
    units = {"time": series.time_units} | {name: v.units for name, v in used.items()}
    if cycles is not None and series.step is not None:
        cycles = check_cycles(cycles, series.step, series.time_units)
    return Schema(
        seen,
        unseen,
        forcing,
        cycles if isinstance(cycles, tuple) else (),
        {name: text for name, text in units.items() if text},
        {name: v.attrs[LABEL] for name, v in used.items() if LABEL in v.attrs},
        {name: v.without_rows() for name, v in used.items() if name in whole},
        dialect=series.dialect,
    )


def _note_angles(used: Mapping[str, Variable]) -> None:
    for name, variable in used.items():
        said = " ".join(
            [name, *(str(variable.attrs.get(k)) for k in ("standard_name", "long_name"))]
        )
        if _DEGREES.fullmatch(variable.units or "deg") and _DIRECTION.search(said):
            low, high = value_range([variable.values])
            if 300 < high - low <= 360:
                _log.warning(
                    "%r seems to be an angle, but the model takes 359 and 1 to be far apart. Fit "
                    "its sine and cosine, or a vector's components, in its place.", name,
                )  # fmt: skip


def _refuse_pieces(observed: Mapping[str, Variable]) -> None:
    """Cells that are never measured together are usually pieces of one series."""
    labelled = [variable for variable in observed.values() if LABEL in variable.attrs][:2]
    present = [~np.isnan(variable.values) for variable in labelled]
    if len(present) == 2 and all(one.any() for one in present) and not np.all(present, 0).any():
        first, second = (variable.attrs[LABEL] for variable in labelled)
        raise CGKNError(
            f"{first} and {second} are never measured together. If they are pieces of one series, "
            "merge them first, as with data.mean(DIMENSION); if they are runs, give --runs."
        )


def match_columns(
    series: Series, schema: Schema, names: Sequence[str], some: bool = False
) -> dict[str, Variable]:
    """The series' variables that a schema's `names` stand for: by label, or else by name.

    If `some` of them will do, the others are all gaps.

    Columns that have only numbers for names are taken in order, if there are just enough.
    """
    whole = [name for name in names if name in schema.fields]
    columns = series.columns([name for name in whole if name in series.variables])
    anonymous = [*columns] == [*map(str, range(len(columns)))] and not {*names} <= {*columns}
    if anonymous and len(columns) == len(names):
        return dict(zip(names, columns.values(), strict=True))
    by_label = {place_key(v.attrs[LABEL]): v for v in columns.values() if LABEL in v.attrs}
    kinds = {*map(label_kind, by_label)}
    labels = {name: place_key(schema.labels.get(name, "")) for name in names}
    found = {
        name: by_label.get(label) if label_kind(label) in kinds else columns.get(name)
        for name, label in labels.items()
    }
    unsure = [
        name
        for name, v in found.items()
        if v is not None and " sensor[" in labels[name] and label_kind(labels[name]) not in kinds
    ]
    if len(unsure) > 1 and not some:
        _log.warning(
            "These data do not say where %s lie, so they are taken to be the sensors of training, "
            "in that order. NetCDF files keep their places.", listed(unsure),
        )  # fmt: skip
    matched = {}
    for name, variable in found.items():
        label = schema.labels.get(name)
        if (
            variable is None
            and some
            and (any(v is not None for v in found.values()) or not schema.observed)
        ):
            _log.warning("These rows have no %r, so it is a gap in them.", name)
            matched[name] = Variable(np.full((len(series.times), schema.size(name)), np.nan), {})
            continue
        if variable is None:
            wanted = f"field {name!r}, whole" if name in whole else f"column {name!r}"
            raise CGKNError(
                f"The model needs the {wanted}{f' ({label})' if label else ''}, and the data "
                f"have: {listed([v.attrs.get(LABEL, k) for k, v in columns.items()])}."
            )
        if name in whole:
            variable = variable._replace(values=on_grid(name, variable, schema.fields[name].grid))
        matched[name] = variable
    return matched


def unmatched(series: Series, schema: Schema, names: Sequence[str]) -> list[str]:
    """Name the series' variables of which `match_columns` takes nothing."""
    labels = (schema.labels.get(name, "").partition("[")[0] for name in names)
    taken = {*names, *labels, *(name.rpartition("_")[0] for name in names)}
    wanted = {place_key(schema.labels[name]) for name in names if name in schema.labels}
    in_order = [*series.variables] == [*map(str, range(len(names)))]
    return [
        name
        for name, variable in series.variables.items()
        if not (
            in_order
            or name in taken
            or is_flag(name)
            or place_key(variable.attrs.get(LABEL, "")) in wanted
        )
    ]


def stack(schema: Schema, columns: Mapping[str, Variable], times: pd.Index) -> np.ndarray:
    """The values in the model's order. Hidden variables that `columns` lacks are left off."""
    given = [columns[name].values for name in schema.observed + schema.inputs]
    hidden = [columns[name].values for name in schema.hidden if name in columns]
    parts = [*given, cycle_columns(times, schema.cycles), *hidden]
    if schema.fields and is_large(sum(part.size for part in parts)):
        return np.concatenate(
            [part.astype(np.float32, copy=False) for part in parts if part.size], 1
        )
    return np.concatenate([*map(loaded, parts)], 1, dtype=float)


def labelled_span(schema: Schema, values: np.ndarray) -> slice:
    """It goes from the first row to the last that has every observation and some hidden value."""
    observed, given = len(schema.columns(schema.observed)), schema.given

    def labelled(block: np.ndarray) -> np.ndarray:
        return ~np.isnan(block[:, :observed]).any(1) & ~np.isnan(block[:, given:]).all(1)

    rows = np.flatnonzero(row_by_row(labelled, values))
    return slice(rows[0], rows[-1] + 1) if len(rows) else slice(None)


def trimmed(record: Record) -> Record:
    """Cut off the rows at either end that have no use in training or scoring."""
    rows = labelled_span(record.schema, record.values)
    return replace(record, times=record.times[rows], values=record.values[rows])


def to_record(series: Series, schema: Schema) -> Record:
    columns = match_columns(series, schema, schema.observed + schema.inputs + schema.hidden)
    for name, own in columns.items():
        convert = conversion_for(name, own.values, own.units, schema.units.get(name, ""))
        columns[name] = own._replace(values=convert(own.values))
    return trimmed(Record(schema, series.times, series.step, stack(schema, columns, series.times)))
