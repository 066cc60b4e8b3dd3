"""Sources of one station each become fields over those stations, as one long table would."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.io.datasets import text_columns
from cgkn.io.grids.coordinates import places_in
from cgkn.io.grids.places import USUAL_UNITS, is_station_name, role_of_name
from cgkn.io.joining import put_together
from cgkn.io.networks import as_fields, key_columns
from cgkn.io.series import Series, Variable
from cgkn.io.times.stamps import TimeAxis


def station_of(table: xr.Dataset | pd.DataFrame) -> dict[str, Any]:
    """Give its label and its place, as far as it has one of each for all its rows."""
    if isinstance(table, pd.DataFrame):
        keys = key_columns(table.rename(columns=str))
        return {k: table[k].iloc[0] for k in keys if np.all(table[k].nunique() == 1)}
    single = xr.Dataset({k: v.squeeze() for k, v in table.variables.items() if v.size == 1})
    values = {str(k): own.values for k, own in single.items()} | text_columns(single)
    found = {role: values[name].item() for name, role in places_in(single).items()}
    for name, own in single.items():
        if own.attrs.get("cf_role") == "timeseries_id" or is_station_name(name):
            found["station"] = values[str(name)].item()
    return found


def as_network(parts: Sequence[Series], stations: Sequence[Mapping[str, Any]]) -> list[Series]:
    """Give the `parts` that are of `stations` as one, and then the others, such as a forcing.

    Give nothing if there are not several stations.
    """
    others = [part for part, station in zip(parts, stations, strict=True) if not station]
    parts = [part for part, station in zip(parts, stations, strict=True) if station]
    table = pd.DataFrame([*filter(None, stations)])
    keys = key_columns(table.dropna(axis=1))
    has_cells = any(own.values.shape[1] > 1 for part in parts for own in part.variables.values())
    if has_cells or not keys or len(table.drop_duplicates(keys)) < 2:
        return []
    lengths = [len(part.times) for part in parts]
    labels = table.loc[table.index.repeat(lengths)].reset_index(drop=True)
    rows = np.split(labels.index.to_numpy(), np.cumsum(lengths)[:-1])
    times = parts[0].times.append([part.times for part in parts[1:]])
    lines = put_together([replace(part, axis=TimeAxis()) for part in parts], rows, times)
    placing = [name for name in labels.columns if role_of_name(name) in USUAL_UNITS]
    numbers = labels[placing].apply(pd.to_numeric, errors="coerce")
    places = {name: Variable(numbers[[name]].to_numpy(float), {}) for name in placing}
    fields = as_fields(replace(lines, variables=places | lines.variables), labels, keys)
    return [replace(lines, times=fields.times, variables=fields.variables), *others]
