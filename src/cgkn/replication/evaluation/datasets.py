"""An experiment's data: making the train and test files, and reading them back."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.io.options import ReadOptions
from cgkn.io.reading import WithOptions, read_series
from cgkn.io.record import Names, Record, as_list, choose_schema, labelled_span, select, stack
from cgkn.io.series import to_dataset
from cgkn.io.writing.results import legal_name

# The attribute in which a train or test file names the variables to keep whole.
FIELDS = "cgkn_fields"


def split_own_data(
    paths: list[str],
    observed: Names,
    hidden: Names | None = None,
    fields: Names | None = None,
    test_fraction: float = 0.2,
    read: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """A user's files as a training set and, from the last rows, a test set."""
    series = read_series(WithOptions(paths, ReadOptions(**(read or {}))))
    schema = choose_schema(series, observed, hidden, fields)
    columns = series.columns(schema.fields)
    used = {name: columns[name] for name in schema.observed + schema.hidden}
    data = to_dataset(series.times, series.time_units, used)
    values = stack(schema, used, series.times)
    if schema.fields:
        data.attrs[FIELDS] = ",".join(map(legal_name, schema.fields))
    # Both parts begin and end as a record does, so that their rows and the results' agree.
    rows = np.arange(len(values))[labelled_span(schema, values)]
    train, test = np.split(rows, [int(len(rows) * (1 - test_fraction))])
    return tuple(
        data.isel(time=part[labelled_span(schema, values[part])]) for part in (train, test)
    )  # type: ignore[return-value]


def as_read(data: xr.Dataset) -> WithOptions:
    """One of our own files, in which every number is meant."""
    return WithOptions(data, ReadOptions(missing="none"))


def load_record(path: str | os.PathLike[str], observed: Names) -> Record:
    """A train or test file. Its variables that are not observed are hidden."""
    data = read_netcdf(path)
    names = [legal_name(name) if legal_name(name) in data else name for name in as_list(observed)]
    series = read_series(as_read(data))
    fields = as_list(data.attrs.get(FIELDS))
    seen = choose_schema(series, names, None, fields).observed
    return select(
        series, seen, [name for name in series.columns(fields) if name not in seen], fields
    )
