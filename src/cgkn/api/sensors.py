"""Taking sensors out of a field."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.grids.places import coordinates_of, nearest_cells
from cgkn.io.reading import CODES, Data, read_series
from cgkn.io.series import LABEL, Variable, to_dataset
from cgkn.training.linear.sensors import choose_sensors


def sensors(
    data: Data,
    field: str,
    *,
    at: Mapping[str, Any] | xr.Dataset | None = None,
    count: int | None = None,
) -> xr.Dataset:
    """Take the series of a few cells out of a field, to use as its sensors.

    Parameters
    ----------
    data
        Data that hold the field.
    field
        Its name.
    at
        The places, as lists by coordinate: {"lat": [0, 5], "lon": [180, 200]}. Each takes the
        nearest cell. An earlier result of this function stands for its own places.
    count
        In place of `at`, how many places to choose. Each in turn is the one that explains most
        of the variance that is left. Choose them on training data only.

    Returns
    -------
    xarray.Dataset
        The series `sensor_1`, `sensor_2`, …, each with its coordinates as attributes.

    Examples
    --------
    >>> waves = cgkn.simulate("ks", samples=200)
    >>> chosen = cgkn.sensors(waves, "u", count=3)
    >>> list(chosen)
    ['sensor_1', 'sensor_2', 'sensor_3']
    >>> cgkn.sensors(waves, "u", at={"x": [0, 11]})["sensor_2"].attrs["x"]
    11.0
    """
    if (at is None) == (count is None):
        raise CGKNError("Give either the places of the sensors (--at) or their number (--count).")
    series = read_series(data)
    values, attrs, grid = series.columns([field])[field]
    assert grid is not None
    coordinates = coordinates_of(grid)
    if isinstance(at, xr.Dataset):
        shared = [name for name in coordinates if all(name in v.attrs for v in at.values())]
        at = {name: [variable.attrs[name] for variable in at.values()] for name in shared}
    cells = choose_sensors(values, count or 0) if at is None else nearest_cells(coordinates, at)

    variables = {}
    for number, cell in enumerate(cells, 1):
        place = {name: along[cell].item() for name, along in coordinates.items()}
        label = ", ".join(
            f"{name}={value:.6g}" if isinstance(value, float) else f"{name}={value}"
            for name, value in place.items()
        )
        if np.isnan(values[:, cell]).all():
            raise CGKNError(f"{field!r} has no values at {label}. Choose another place.")
        units = {"units": attrs["units"]} if "units" in attrs else {}
        own = place | units | {LABEL: f"{field} sensor[{label}]"}
        variables[f"sensor_{number}"] = Variable(values[:, [cell]].astype(float), own)
    return to_dataset(series.times, series.time_units, variables).assign_attrs({CODES: "masked"})
