"""The picture of an assimilation or a forecast that users get."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure, SubFigure

from cgkn.blocks import loaded
from cgkn.errors import CGKNError
from cgkn.io.datasets import grid_of
from cgkn.io.grids.places import on_globe
from cgkn.io.reading import Data, read_series
from cgkn.io.series import BOUNDS, LABEL, Series, on_grid
from cgkn.io.times.stamps import with_time_named_time
from cgkn.plotting.coverage import coverage_figure
from cgkn.plotting.fields import at_level, draw_estimated_field, is_map, shown_part
from cgkn.plotting.panels import draw_band, draw_line, time_axis
from cgkn.plotting.style import add_legend, new_figure, save, styled, symbol

MOST_PANELS, MOST_FIELDS = 8, 3


def _draw_series(
    figure: Figure | SubFigure, result: xr.Dataset, names: list[str], data: Series | None
) -> None:
    time, table = result.indexes["time"], None
    if data is not None:
        # A forecast is shown after a stretch of the record that led to it.
        history = 0 if "gap" in result else max(24, 3 * len(time))
        first, stop = data.times.searchsorted(time[0]), data.times.searchsorted(time[-1], "right")
        small = {
            name: v for name, v in data.variables.items() if name not in result or name in names
        }
        table = replace(data, variables=small).at(slice(max(0, first - history), stop)).to_frame()

    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names, strict=True):
        mean, std = result[name].values, result[f"{name}_std"].values
        draw_band(panel, time, mean, std, [result[name].attrs.get(key) for key in BOUNDS])
        draw_line(panel, time, mean, "cgkn", label="CGKN", marker="." if len(time) < 30 else "")
        if table is not None and name in table:
            # A line would not show values that have a gap on either side.
            sparse = table[name].isna().mean() > 0.5
            draw_line(panel, table.index, table[name], label="Data", marker="." * bool(sparse))
        if "gap" in result and result["gap"].any():
            span = {"transform": panel.get_xaxis_transform(), "color": "#f4c542", "step": "mid"}
            panel.fill_between(
                time_axis(time), 0, 0.04 * result["gap"].values, label="Gap", linewidth=0, **span
            )
        panel.set_ylabel(symbol(name, result[name].attrs.get("units", "")))
    panels[-1].set_xlabel(symbol("time", result["time"].attrs.get("units", "")))
    add_legend(figure)


def _truth_like(field: xr.DataArray, data: Series | None) -> xr.DataArray | None:
    """The data's values of a field, at its times and on its grid."""
    name = str(field.name)
    if data is None or name not in data.variables:
        return None
    times = field.indexes["time"]
    field = field.transpose("time", ...)
    numeric = times.dtype.kind in "iuf" and data.step is not None
    near: dict[str, Any] = (
        {"method": "nearest", "tolerance": data.step.size / 8} if numeric and data.step else {}
    )
    rows = data.times.get_indexer(times, **near)
    if (rows < 0).all():
        return None
    values = loaded(on_grid(name, data.at(rows).variables[name], grid_of(field, "time")))
    return field.copy(data=np.where(rows[:, None] < 0, np.nan, values).reshape(field.shape))


def _row_at(times: pd.Index, time: Any) -> int:
    try:
        rows = xr.DataArray(np.arange(len(times)), {"time": times.to_numpy()})
        return int(rows.sel(time=slice(None, time))[-1])
    except (IndexError, KeyError, TypeError, ValueError):
        raise CGKNError(f"The time {time!r} is not from {times[0]} to {times[-1]}.") from None


def _field_parts(
    result: xr.Dataset, name: str, data: Series | None, row: int, level: Any
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray | None]:
    """The mean, the standard deviation and any truth, as they are drawn."""
    first = row if result[name].ndim > 2 or on_globe(result[name]) else 0
    mean, std = (result[key].isel(time=slice(first, row + 1)) for key in (name, f"{name}_std"))

    def shown(array: xr.DataArray) -> xr.DataArray:
        return shown_part(at_level(array, level), row - first)

    truth = _truth_like(mean, data)
    return shown(mean), shown(std), None if truth is None else shown(truth)


def _estimate_figure(result: xr.Dataset, data: Data | None, time: Any, level: Any) -> Figure:
    result = with_time_named_time(result)
    if result.attrs.get("runs") in result.dims:
        result = result.isel({result.attrs["runs"]: 0}, drop=True)
    names = [str(name) for name in result.data_vars if f"{name}_std" in result]
    if not names or "time" not in result.dims:
        raise CGKNError("There is nothing to draw. Keep NAME_std beside NAME, and the time axis.")
    observed = {
        name for name in names if result[name].ndim == 1 and (result[f"{name}_std"] == 0).any()
    }
    fields = [name for name in names if result[name].ndim > 1][:MOST_FIELDS]
    lines = sorted((name for name in names if result[name].ndim == 1), key=observed.__contains__)
    lines = [name for name in lines if not (fields and (name in observed or "gap" not in result))][
        :MOST_PANELS
    ]
    known = None if data is None else read_series(data)
    if known is not None and known.step and (periods := known.axis.periods):
        stamps = pd.Index(periods.at(known.times, known.step)[0])
        known = replace(known, times=stamps) if result.indexes["time"].isin(stamps).any() else known
    if known is not None and (known.times.dtype.kind in "iuf") != (
        result["time"].dtype.kind in "iuf"
    ):
        raise CGKNError("The data's times are of another kind than the result's. Leave them out.")

    labels = {name: result[name].attrs.get(LABEL, "") for name in names}
    sensors = [
        text for name, text in labels.items() if text and (name in observed or "sensor[" in text)
    ]
    row = _row_at(result.indexes["time"], time)
    parts = [_field_parts(result, name, known, row, level) for name in fields]
    heights = [(2.9 if truth is None else 5.2) if is_map(mean) else 5.0 for mean, _, truth in parts]
    heights += [0.7 + 1.35 * len(lines)] * bool(lines)
    figure = new_figure(sum(heights))
    sections = (
        figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
        if fields
        else [figure]
    )
    for section, part in zip(sections, parts, strict=False):
        draw_estimated_field(section, *part, sensors)
    if lines:
        _draw_series(sections[-1], result, lines, known)
    return figure


def _without_members(result: xr.Dataset) -> xr.Dataset:
    """Members of ours have one NAME_std for all, which a user's own dimension would not."""
    spreads = {name: result[f"{name}_std"] for name in result if f"{name}_std" in result}
    ours = [n for n, std in spreads.items() if "member" in {*result[n].dims} - {*std.dims}]
    return result.mean("member", keep_attrs=True) if ours else result


@styled
def plot(
    result: xr.Dataset | pd.DataFrame,
    data: Data | None = None,
    path: str | os.PathLike[str] | None = None,
    *,
    time: Any = None,
    level: Any = None,
) -> Figure:
    """Draw an assimilation or a forecast, with its uncertainty.

    A field on a globe, or of two dimensions, is drawn as maps, and any other against time. Of many
    series the first eight are shown, hidden ones first; beside a field, only hidden ones. Of
    several runs, the first is shown.

    Parameters
    ----------
    result
        What `assimilate` or `forecast` gave, or some of its variables and times. Of members, it
        draws the mean. Or what `score` gave with `levels` or `ranks`, to draw how well the band
        holds.
    data
        Data to draw beside it. For a field, they add the truth and the error.
    path
        A .png, .pdf or .svg file to save the figure to.
    time
        The time of the maps, and the last of the 400 rows drawn of a field of one dimension. By
        default, the result's last.
    level
        For a field with further dimensions, where to draw it: a value of the first of those, or
        values by dimension, as in {"depth": 50}. By default, the first.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = cgkn.plot(model.assimilate(data["x"]), data, path="estimate.png")
    >>> len(figure.axes)
    3
    """
    if isinstance(result, pd.DataFrame):
        figure = coverage_figure(result)
    else:
        figure = _estimate_figure(_without_members(result), data, time, level)
    if path is not None:
        save(figure, path)
    return figure
