"""Panels of an estimated field: maps, or for a line of cells a diagram against time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure, SubFigure

from cgkn.errors import CGKNError
from cgkn.io.grids.interpolation import stencils
from cgkn.io.grids.places import is_label, on_globe
from cgkn.io.series import listed
from cgkn.plotting.maps import LAND, Globe
from cgkn.plotting.panels import time_axis
from cgkn.plotting.style import symbol

# More rows than this would blur into one another.
MOST_ROWS = 400
MOST_TICKS = 12


def _axis(array: xr.DataArray, dimension: str) -> tuple[np.ndarray, str]:
    """Positions along a dimension, and their label. Labels are drawn in their order."""
    values = array[dimension].values
    units = array[dimension].attrs.get("units", "")
    if dimension == "time":
        return time_axis(values), symbol("time", units)
    if is_label(array, dimension) or abs(np.sign(np.diff(values)).sum()) < len(values) - 1:
        return np.arange(len(values)), symbol(dimension)
    return values, symbol(dimension, units)


def _name_the_labels(panel: Axes, array: xr.DataArray, dimension: str) -> None:
    if dimension != "time" and is_label(array, dimension):
        shown = np.arange(0, array.sizes[dimension], 1 + array.sizes[dimension] // MOST_TICKS)
        texts = [str(label).replace("$", r"\$") for label in array[dimension].values[shown]]
        panel.set_xticks(shown, texts, rotation=90)


def _drawn_dimensions(array: xr.DataArray) -> list[str]:
    """They are those of latitude and longitude or, off a globe, the last two besides time."""
    others = [str(name) for name in array.dims if name != "time"]
    globe = on_globe(array) or ()
    return [d for d in others if any(d in array[name].dims for name in globe)] or others[-2:]


def at_level(array: xr.DataArray, level: Any) -> xr.DataArray:
    """Drop the dimensions that cannot be drawn. Each is taken nearest to the `level`, which may
    be a value for the first of them or values by dimension, or else at its own first value."""
    further = [str(d) for d in array.dims if d not in ("time", *_drawn_dimensions(array))]
    wanted = (
        level if isinstance(level, Mapping) else dict.fromkeys(further[: level is not None], level)
    )
    for dimension in further:
        values, place = array[dimension].values, 0
        if dimension in wanted:
            line = xr.DataArray(np.arange(len(values)), {dimension: values})
            found = stencils(line, {dimension: np.array([wanted[dimension]])}, 1)
            if not found.weights.any():
                choices = listed([*map(str, values)], 12)
                raise CGKNError(f"There is no {dimension} {wanted[dimension]!r}, in: {choices}.")
            place = found.cells[0, found.weights.argmax()]
        array = array.assign_coords({dimension: array[dimension]}).isel({dimension: place})
    return array


def shown_part(array: xr.DataArray, row: int) -> xr.DataArray:
    """Give one level's map at the `row` or, for a line of cells, the time up to it."""
    others = _drawn_dimensions(array)
    if len(others) == 1 and not on_globe(array):
        return array.isel(time=slice(max(0, row + 1 - MOST_ROWS), row + 1)).transpose("time", ...)
    plane = array.isel(time=row)
    return plane.T if others[0].lower() == "x" else plane


def is_map(array: xr.DataArray) -> bool:
    return "time" not in array.dims


def _reach(values: np.ndarray) -> float:
    finite = np.abs(values[np.isfinite(values)])
    return float(np.quantile(finite, 0.995)) or 1.0 if len(finite) else 1.0


def _value_colours(values: np.ndarray) -> dict[str, object]:
    """Colours that diverge from zero for anomalies, and rise steadily for anything else."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [0.005, 0.995]) if len(finite) else (-1, 1)
    if low < 0 < high:
        return {"cmap": "RdBu_r", "vmin": -_reach(values), "vmax": _reach(values)}
    return {"cmap": "viridis", "vmin": low, "vmax": high}


def _draw_plane(panel: Axes, like: xr.DataArray, values: np.ndarray, look: Any) -> ScalarMappable:
    (y, y_label), (x, x_label) = (_axis(like, str(dimension)) for dimension in like.dims)
    panel.set(xlabel=x_label, ylabel=y_label, facecolor=LAND)
    _name_the_labels(panel, like, str(like.dims[1]))
    return panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **look)


def draw_estimated_field(
    figure: Figure | SubFigure,
    mean: xr.DataArray,
    std: xr.DataArray,
    truth: xr.DataArray | None,
    sensors: list[str],
) -> None:
    """The estimate and its uncertainty and, if there is a `truth`, that and the error.

    A map marks the `sensors`, which are given by their labels.
    """
    colours = _value_colours((mean if truth is None else truth).values)
    spread = {"cmap": "Oranges", "vmin": 0, "vmax": _reach(std.values)}
    shown = {"Estimate": (mean.values, colours), "Standard deviation": (std.values, spread)}
    if truth is not None:
        error = mean.values - truth.values
        errors = {"cmap": "PuOr_r", "vmin": -_reach(error), "vmax": _reach(error)}
        shown |= {"Truth": (truth.values, colours), "Estimate − truth": (error, errors)}
        order = ["Truth", "Estimate", "Estimate − truth", "Standard deviation"]
        shown = {title: shown[title] for title in order}

    rows = len(shown) // 2 if is_map(mean) else 1
    panels = figure.subplots(rows, len(shown) // rows, sharex=True, sharey=True, squeeze=False)
    globe = Globe(mean) if is_map(mean) and on_globe(mean) else None
    label = symbol(str(mean.name), str(mean.attrs.get("units", "")).strip())
    for panel, (title, (values, look)) in zip(panels.flat, shown.items(), strict=True):
        image = (
            globe.draw(panel, values, look, sensors)
            if globe
            else _draw_plane(panel, mean, values, look)
        )
        panel.set(title=title)
        panel.spines[:].set_visible(True)
        panel.label_outer()
        figure.colorbar(
            image, label=label, location="right" if is_map(mean) else "bottom", pad=0.02
        )
    if is_map(mean):
        where = [
            f"{name} {_short(c.values)}"
            for name, c in mean.coords.items()
            if not c.ndim and "grid_mapping_name" not in c.attrs
        ]
        where += ["triangles mark the sensors"] * bool(globe and globe.places_of(sensors))
        figure.suptitle(symbol(", ".join(where)), size=10)


def _short(value: np.ndarray) -> str:
    if value.dtype.kind == "M":
        return str(value.astype("M8[m]")).removesuffix("T00:00")
    return f"{value:.6g}" if value.dtype.kind == "f" else str(value)
