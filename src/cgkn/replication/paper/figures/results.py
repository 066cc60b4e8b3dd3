"""Figures that suit any experiment: its statistics, its assimilation and its forecast skill.

`table` has a column for each variable on a time index. `runs` maps models to their evaluations.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cgkn.errors import CGKNError
from cgkn.io.grids.netcdf import read_netcdf
from cgkn.io.reading import read_series
from cgkn.plotting.panels import draw_band, time_axis
from cgkn.plotting.style import add_legend, new_figure, styled, symbol, title_panels
from cgkn.replication.evaluation.datasets import as_read, shown_run
from cgkn.replication.paper.figures.panels import draw_autocorrelation, draw_density, draw_model
from cgkn.replication.paper.labels import model_label

Runs = Mapping[str, xr.Dataset]
Window = Sequence[Any] | None
ROWS_SHOWN = 1000


def load(data: str, runs: Mapping[str, str] | None = None) -> tuple[pd.DataFrame, Runs]:
    """A train or test file, and the evaluations of some models."""
    table = read_series(as_read(shown_run(data))).to_frame()
    return table, {model: read_netcdf(path) for model, path in (runs or {}).items()}


def varying_columns(table: pd.DataFrame, most: int) -> list[str]:
    """The first columns that are not constant, and not land."""
    return [name for name in table if table[name].nunique() > 1][:most]


def rows_in(times: pd.Index, window: Window) -> slice:
    """The rows between two times or, without a window, the last ones."""
    if not window:
        return slice(max(0, len(times) - ROWS_SHOWN), len(times))
    first, last = window
    refusal = CGKNError(
        f"The window {[*window]} must be a stretch of the data, which run from {times[0]} to "
        f"{times[-1]}. Change the figure's window, or set it to null for the last rows."
    )
    try:
        if times.dtype.kind in "if":
            slack = 1.001 * (times[1] - times[0])
            inside = times[0] - slack <= first and last <= times[-1] + slack
            rows = slice(*times.searchsorted([first, last + 1e-9]))
        else:
            rows = times.slice_indexer(str(first), str(last))
            inside = all(len(times[times.slice_indexer(str(t), str(t))]) for t in window)
    except (TypeError, ValueError, KeyError):
        raise refusal from None
    if not inside or rows.stop - rows.start < 2:
        raise refusal
    return rows


def label(table: pd.DataFrame, name: str) -> str:
    return symbol(name, table.attrs["units"].get(name, ""))


def _near(truth: pd.Series, panel: Axes) -> tuple[float, float]:
    """The panel's own limits, unless a poor estimate would squash the truth."""
    low, high = panel.get_ylim()
    margin = 0.5 * (truth.max() - truth.min())
    return max(low, truth.min() - margin), min(high, truth.max() + margin)


def draw_statistics(
    panels: Sequence[Axes], table: pd.DataFrame, name: str, window: Window, lags: int
) -> None:
    """A stretch of one variable, and its PDF and ACF over the whole table."""
    shown = table[name].iloc[rows_in(table.index, window)]
    numeric = table.index.dtype.kind in "if"
    draw_model(panels[0], shown.index, shown, label=None, linewidth=0.7)
    draw_density(panels[1], table[name].to_numpy())
    draw_autocorrelation(
        panels[2], table[name].to_numpy(), lags, table.index[1] - table.index[0] if numeric else 1
    )
    panels[0].set(ylabel=label(table, name), xlabel=label(table, "time"))
    panels[1].set_xlabel(label(table, name))
    panels[2].set_xlabel(
        symbol("lag", table.attrs["units"].get("time", "") if numeric else "samples")
    )


@styled
def statistics_figure(
    table: pd.DataFrame, names: Sequence[str], window: Window, lags: int
) -> Figure:
    figure = new_figure(0.5 + 1.7 * len(names))
    grid = figure.subplots(len(names), 3, width_ratios=[3, 1, 1], squeeze=False)
    for panels, name in zip(grid, names, strict=True):
        draw_statistics(panels, table, name, window, lags)
    title_panels(grid[0], ["Time series", "PDF", "ACF"])
    add_legend(figure)
    return figure


def draw_assimilation(
    panel: Axes, table: pd.DataFrame, runs: Runs, model: str, name: str, window: Window, band: str
) -> xr.Dataset:
    """Draw one model's estimate of one variable, with its `band`, and give the rows drawn."""
    rows = rows_in(table.index, window)
    truth = table[name].iloc[rows]
    # The true ENSO model's filter covers only the first years.
    estimate = runs[model][["mean", band]].sel(hidden=name)
    estimate = estimate.pad(row=(0, len(table) - estimate.sizes["row"])).isel(row=rows)
    draw_band(panel, truth.index, estimate["mean"].values, estimate[band].values)
    draw_model(panel, truth.index, truth)
    draw_model(panel, truth.index, estimate["mean"], model)
    panel.set(ylabel=label(table, name), ylim=_near(truth, panel))
    return estimate


def model_titles(runs: Runs) -> list[str]:
    """Each model's name, and any note that its filter diverged."""
    notes = {model: run.attrs.get("note") for model, run in runs.items()}
    return [", ".join(filter(None, [model_label(model), note])) for model, note in notes.items()]


def share_limits(panels: Sequence[Axes]) -> None:
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits.min(), limits.max())


def assimilation_grid(
    table: pd.DataFrame, runs: Runs, names: Sequence[str], window: Window, band: str
) -> tuple[Figure, np.ndarray]:
    """A row of panels for each model, and a column for each variable."""
    figure = new_figure(0.6 + 1.65 * len(runs))
    grid = figure.subplots(len(runs), len(names), sharex=True, squeeze=False)
    for panels, model in zip(grid, runs, strict=True):
        for panel, name in zip(panels, names, strict=True):
            draw_assimilation(panel, table, runs, model, name, window, band)
    for panels in grid.T:
        share_limits(panels)
        panels[-1].set_xlabel(label(table, "time"))
    title_panels(grid[:, 0], model_titles(runs))
    return figure, grid


@styled
def assimilation_figure(
    table: pd.DataFrame, runs: Runs, names: Sequence[str], window: Window
) -> Figure:
    """Each model's estimates, with the calibrated band."""
    figure, _ = assimilation_grid(table, runs, names, window, "std")
    add_legend(figure)
    return figure


def draw_skill(
    panels: Sequence[Axes], runs: Runs, names: Sequence[str], unit: str, rows_per_unit: int
) -> None:
    """NRMSE and correlation against the lead, averaged over the named variables."""
    for panel, metric, title in zip(
        panels, ("nrmse", "correlation"), ("NRMSE", "correlation"), strict=True
    ):
        for model, run in runs.items():
            skill = run[metric].sel(variable=list(names)).mean("variable", skipna=False)
            draw_model(
                panel,
                run["lead"] / rows_per_unit,
                skill,
                model,
                marker="o",
                markersize=3,
                clip_on=True,
            )
        panel.set(xlabel=f"lead ({unit})", ylabel=title)
        panel.margins(x=0.02)
        panel.locator_params(axis="x", integer=True)
    panels[0].set_ylim(0, min(2, panels[0].get_ylim()[1]))


def draw_lead(
    panel: Axes, truth: pd.DataFrame, forecasts: Mapping[str, pd.DataFrame], name: str
) -> None:
    """One variable of each model's forecasts, at the times that they are for."""
    for model, forecast in reversed(list(forecasts.items())):
        draw_model(panel, forecast.index, forecast[name], model, linewidth=0.9)
    draw_model(panel, truth.index, truth[name], linewidth=1.2, zorder=1)
    limits = {"xlim": time_axis(truth.index)[[0, -1]], "ylim": _near(truth[name], panel)}
    panel.set(ylabel=label(truth, name), **limits)


@styled
def skill_figure(runs: Runs, names: Sequence[str]) -> Figure:
    figure = new_figure(3.2)
    panels = figure.subplots(1, 2)
    draw_skill(panels, runs, names, "samples", 1)
    title_panels(panels, ["Forecast error", "Forecast correlation"])
    add_legend(figure)
    return figure
