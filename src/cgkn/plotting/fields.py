"""Panels of an estimated field: a Hovmöller diagram in one dimension, and maps in two."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from cgkn.plotting.panels import time_axis
from cgkn.plotting.style import symbol

# More rows than this would blur into one another.
MOST_ROWS = 400
LAND = "#b5b5b5"


def _axis(array: xr.DataArray, dimension: str) -> tuple[np.ndarray, str]:
    """Positions along a dimension, and their label. Names are drawn in their order."""
    values = array[dimension].values
    units = array[dimension].attrs.get("units", "")
    if dimension == "time":
        return time_axis(values), symbol("time", units)
    ordered = values.dtype.kind in "iuf" and abs(np.sign(np.diff(values)).sum()) == len(values) - 1
    return (
        (values, symbol(dimension, units))
        if ordered
        else (np.arange(len(values)), symbol(dimension))
    )


def shown_part(array: xr.DataArray, row: int) -> xr.DataArray:
    """The two dimensions to draw, the vertical one first: time up to `row`, or a map at it.

    Any further dimensions are taken at their first value.
    """
    others = [str(name) for name in array.dims if name != "time"]
    if len(others) == 1:
        return array.isel(time=slice(max(0, row + 1 - MOST_ROWS), row + 1)).transpose("time", ...)
    plane = array.isel({"time": row} | dict.fromkeys(others[:-2], 0))
    return plane.T if others[-2].lower() in ("lon", "longitude", "x") else plane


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


def draw_estimated_field(
    figure: Figure | SubFigure, mean: xr.DataArray, std: xr.DataArray, truth: xr.DataArray | None
) -> None:
    """The estimate and its uncertainty and, if there is a `truth`, that and the error."""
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
    (y, y_label), (x, x_label) = (_axis(mean, str(dimension)) for dimension in mean.dims)
    label = symbol(str(mean.name), mean.attrs.get("units", ""))
    for panel, (title, (values, look)) in zip(panels.flat, shown.items(), strict=True):
        image = panel.pcolormesh(x, y, values, shading="nearest", rasterized=True, **look)
        panel.set(title=title, facecolor=LAND)
        panel.spines[:].set_visible(True)
        figure.colorbar(
            image, label=label, location="right" if is_map(mean) else "bottom", pad=0.02
        )
    for panel in panels[-1]:
        panel.set_xlabel(x_label)
    for panel in panels[:, 0]:
        panel.set_ylabel(y_label)
    if is_map(mean):
        where = [f"{name} {_short(c.values)}" for name, c in mean.coords.items() if not c.ndim]
        figure.suptitle(symbol(", ".join(where)), size=10)


def _short(value: np.ndarray) -> str:
    if value.dtype.kind == "M":
        return str(value.astype("M8[m]")).removesuffix("T00:00")
    return f"{value:.6g}" if value.dtype.kind == "f" else str(value)
