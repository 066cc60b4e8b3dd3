"""An experiment's data: making the train and test files, and reading them back."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.netcdf import read_netcdf
from cgkn.io.options import ReadOptions
from cgkn.io.reading import RunsOption, WithOptions, longest_run, read_runs, read_series
from cgkn.io.record import (
    Names,
    Record,
    Schema,
    as_list,
    choose_schema,
    labelled_span,
    match_columns,
    stack,
    to_record,
)
from cgkn.io.series import Series, to_dataset
from cgkn.io.writing.results import legal_name
from cgkn.replication.evaluation.noise import as_observed, clean

# The attributes in which a train or test file names its fields, inputs and cycles.
FIELDS, INPUTS, CYCLES = "cgkn_fields", "cgkn_inputs", "cgkn_cycles"
# Several runs follow each other along this dimension, and this variable tells them apart.
ROW, RUN = "cgkn_row", "cgkn_run"


def _usable(series: Series, schema: Schema) -> Series:
    """The schema's variables. It begins and ends as a record does, so results have its rows."""
    used = match_columns(series, schema, schema.observed + schema.inputs + schema.hidden)
    rows = labelled_span(schema, stack(schema, used, series.times))
    return replace(series, variables=used).at(rows)


def _as_file(runs: Sequence[Series], schema: Schema) -> xr.Dataset:
    usable = (_usable(run, schema) for run in runs if len(run.times))
    parts = [to_dataset(run.times, run.time_units, run.variables) for run in usable]
    if not parts:
        raise CGKNError("The training or the test set would have no rows. Change test_fraction.")
    data = parts[0]
    if len(parts) > 1:
        data = xr.concat(parts, "time", coords="minimal", compat="override")
        data = data.drop_indexes("time").rename_dims(time=ROW)
        data[RUN] = ROW, np.repeat(np.arange(len(parts)), [part.sizes["time"] for part in parts])
    roles = {
        FIELDS: [*map(legal_name, schema.fields)],
        INPUTS: [*map(legal_name, schema.inputs)],
        CYCLES: [*schema.cycles],
    }
    return data.assign_attrs({key: ",".join(names) for key, names in roles.items() if names})


def split_own_data(
    paths: list[str],
    observed: Names,
    hidden: Names | None = None,
    fields: Names | None = None,
    inputs: Names | None = None,
    cycles: Any = None,
    runs: RunsOption = None,
    test_fraction: float = 0.2,
    read: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """A user's files as a training set and, from the last rows of all the runs, a test set."""
    each = [*read_runs(WithOptions(paths, ReadOptions(**(read or {}))), runs).values()]
    schema = choose_schema(longest_run(each), observed, hidden, fields, inputs, cycles)
    each = [_usable(series, schema) for series in each]
    lengths = np.array([len(series.times) for series in each])
    cuts = int(lengths.sum() * (1 - test_fraction)) - (lengths.cumsum() - lengths)
    pairs = [*zip(each, cuts.clip(min=0), strict=True)]
    train = [series.at(slice(cut)) for series, cut in pairs]
    test = [series.at(slice(cut, None)) for series, cut in pairs]
    return _as_file(train, schema), _as_file(test, schema)


def as_read(data: xr.Dataset) -> WithOptions:
    """One of our own files, in which every number is meant."""
    return WithOptions(data, ReadOptions(missing="none"))


def runs_in(data: xr.Dataset) -> list[xr.Dataset]:
    """Give the runs of a train or test file."""
    if RUN not in data.variables:
        return [data]
    return [run.drop_vars(RUN).swap_dims({ROW: "time"}) for _, run in data.groupby(RUN)]


def shown_run(path: str | os.PathLike[str]) -> xr.Dataset:
    """Figures show the longest run of a train or test file."""
    return max(runs_in(clean(read_netcdf(path))), key=lambda run: run.sizes["time"])


def load_records(path: str | os.PathLike[str], observed: Names) -> list[Record]:
    """A train or test file. Its variables that are neither observed nor inputs are hidden.

    The observed ones have any observation noise, and the hidden ones are the truth.
    """
    stored = read_netcdf(path)
    data = clean(stored)
    names = [legal_name(name) if legal_name(name) in data else name for name in as_list(observed)]
    each = [read_series(as_read(run)) for run in runs_in(data)]
    longest = longest_run(each)
    fields, inputs, cycles = (data.attrs.get(key) for key in (FIELDS, INPUTS, CYCLES))
    given = choose_schema(longest, names, None, fields, inputs)
    rest = [n for n in longest.columns(as_list(fields)) if n not in given.observed + given.inputs]
    if data.attrs.get("system") == "lorenz96":  # A ring's hidden sites follow its observed ones.
        before = [*longest.columns([])].index(given.observed[0])
        rest = rest[before:] + rest[:before]
    schema = choose_schema(longest, given.observed, rest, fields, inputs, cycles)
    records = [to_record(series, schema) for series in each]
    if (noisy := as_observed(stored)) is not None:
        (record,) = records
        m = len(record.observed)
        record.values[:, :m] = to_record(read_series(as_read(noisy)), schema).values[:, :m]
    return records


def load_record(path: str | os.PathLike[str], observed: Names) -> Record:
    """A file of one run, as those of the paper's systems are."""
    (record,) = load_records(path, observed)
    return record
