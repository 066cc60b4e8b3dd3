"""The picture of an assimilation or a forecast that users get."""

import os

import xarray as xr
from matplotlib.figure import Figure

from cgkn.io.options import ReadOptions
from cgkn.io.series import Data, read_series
from cgkn.plotting.panels import draw_band, draw_line, time_axis
from cgkn.plotting.style import add_legend, new_figure, save, styled, symbol

MOST_PANELS = 8


@styled
def plot(
    result: xr.Dataset, data: Data | None = None, path: str | os.PathLike[str] | None = None
) -> Figure:
    """Draw what `assimilate` or `forecast` gave, with any of its variables that `data` holds.

    Of many variables, the first eight are shown, hidden ones first. With `path`, also save it.
    """
    names = [str(name) for name in result.data_vars if f"{name}_std" in result]
    names = sorted(names, key=lambda name: bool((result[f"{name}_std"] == 0).any()))[:MOST_PANELS]
    time, table = result.indexes["time"], None
    if data is not None:
        table = read_series(
            data, ReadOptions(missing="none" if isinstance(data, xr.Dataset) else None)
        )
        # A forecast is shown after a stretch of the record that led to it.
        history = 0 if "gap" in result else max(24, 3 * len(time))
        first, stop = table.index.searchsorted(time[0]), table.index.searchsorted(time[-1], "right")
        table = table.iloc[max(0, first - history) : stop]

    figure = new_figure(0.7 + 1.35 * len(names))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for panel, name in zip(panels, names, strict=True):
        mean, std = result[name].values, result[f"{name}_std"].values
        draw_band(panel, time, mean, std)
        draw_line(panel, time, mean, "cgkn", label="CGKN", marker="." if len(time) < 30 else "")
        if table is not None and name in table:
            draw_line(panel, table.index, table[name], label="Data")
        if "gap" in result and result["gap"].any():
            span = {"transform": panel.get_xaxis_transform(), "color": "#f4c542", "step": "mid"}
            panel.fill_between(
                time_axis(time), 0, 0.04 * result["gap"].values, label="Gap", linewidth=0, **span
            )
        panel.set_ylabel(symbol(name, result[name].attrs.get("units", "")))
    panels[-1].set_xlabel(symbol("time", result["time"].attrs.get("units", "")))
    add_legend(figure)
    if path is not None:
        save(figure, path)
    return figure
