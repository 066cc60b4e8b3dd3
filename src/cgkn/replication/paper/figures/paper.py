"""The figures whose layout belongs to one of the paper's systems."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cgkn.plotting.panels import draw_band, draw_field
from cgkn.plotting.style import COLOURS, add_legend, new_figure, styled, symbol, title_panels
from cgkn.replication.paper.figures.panels import draw_model
from cgkn.replication.paper.figures.results import (
    Runs,
    Window,
    assimilation_grid,
    draw_assimilation,
    draw_lead,
    draw_skill,
    draw_statistics,
    label,
    model_titles,
    rows_in,
    share_limits,
)

DAYS_PER_MONTH = 30
# The look of a line that shows what the authors' script draws, where that is not what it says.
AS_THE_AUTHORS: dict[str, Any] = {"color": COLOURS["cgreg"], "linestyle": "--", "linewidth": 0.7}


@styled
def psbse_assimilation_figure(
    table: pd.DataFrame, runs: Runs, names: Sequence[str], window: Window
) -> Figure:
    """Figure 3.2. The authors' script takes CG-Reg's variance for a standard deviation."""
    figure, grid = assimilation_grid(table, runs, names, window, "paper_std")
    rows = rows_in(table.index, window)
    if "cgreg" in runs:
        for panel, name in zip(grid[[*runs].index("cgreg")], names, strict=True):
            estimate = runs["cgreg"].sel(hidden=name).isel(row=rows)
            for sign in (-1, 1):
                edge = estimate["mean"] + sign * 2 * estimate["paper_std"] ** 2
                panel.plot(table.index[rows], edge, label="± 2 variances", **AS_THE_AUTHORS)
    add_legend(figure)
    return figure


@styled
def ring_statistics_figure(table: pd.DataFrame, name: str, window: Window, lags: int) -> Figure:
    """Figure 3.3."""
    figure = new_figure(5.2)
    panels = figure.subplot_mosaic("aaa;bcd", width_ratios=[3, 1, 1], height_ratios=[3, 2])
    shown = table.iloc[rows_in(table.index, window)]
    sites = 1 + np.arange(table.shape[1])
    values = shown.to_numpy()
    image = draw_field(panels["a"], shown.index, sites, values.T, values.mean(), 3 * values.std())
    figure.colorbar(image, label="$x_i$", pad=0.01, extend="both")
    panels["a"].set(xlabel="time", ylabel="site $i$")
    draw_statistics([panels[key] for key in "bcd"], table, name, window, lags)
    title_panels(panels.values(), ["Hovmöller diagram", "Time series", "PDF", "ACF"])
    add_legend(figure)
    return figure


@styled
def ring_forecast_figure(
    table: pd.DataFrame,
    forecasts: Mapping[str, pd.DataFrame],
    names: Sequence[str],
    window: Window,
    lead: int,
) -> Figure:
    """Figure 3.4, from `forecasts` made `lead` rows ahead."""
    figure = new_figure(4.2 + 2 * len(names))
    panels = figure.subplots(2 + len(names), sharex=True)
    truth = table.iloc[rows_in(table.index, window)]
    sites = 1 + np.arange(table.shape[1])
    centre, limit = truth.to_numpy().mean(), 3 * truth.to_numpy().std()
    for panel, field in zip(panels, (truth, forecasts["cgkn"][table.columns]), strict=False):
        image = draw_field(panel, field.index, sites, field.to_numpy().T, centre, limit)
        panel.set_ylabel("site $i$")
    figure.colorbar(image, ax=panels[:2], label="$x_i$", pad=0.01, extend="both", aspect=30)
    for panel, name in zip(panels[2:], names, strict=True):
        draw_lead(panel, truth, forecasts, name)
    panels[-1].set_xlabel("time")
    ahead = f"{lead * (table.index[1] - table.index[0]):.2g} time units ahead"
    title_panels(panels, ["Truth", f"CGKN, {ahead}", *map(symbol, names)])
    add_legend(figure)
    return figure


@styled
def ring_assimilation_figure(
    table: pd.DataFrame, runs: Runs, name: str, window: Window, close_up: Sequence[float]
) -> Figure:
    """Figure 3.5. Each model has a close-up under its panel, between two shares of the window."""
    times = table.index[rows_in(table.index, window)]
    close_up = [times[0] + share * (times[-1] - times[0]) for share in close_up]
    pairs = math.ceil(len(runs) / 2)
    figure = new_figure(0.4 + 3.2 * pairs)
    grid = figure.subplots(2 * pairs, 2)
    upper, lower = grid[::2].ravel(), grid[1::2].ravel()
    for model, whole, part in zip(runs, upper, lower, strict=False):
        draw_assimilation(part, table, runs, model, name, close_up, "paper_std")
        draw_assimilation(whole, table, runs, model, name, window, "paper_std")
        whole.axvspan(*part.get_xlim(), facecolor="none", edgecolor="black", linestyle=":")
        part.set_xlabel(label(table, "time"))
    share_limits([*upper[: len(runs)], *lower[: len(runs)]])
    for unused in (*upper[len(runs) :], *lower[len(runs) :]):
        unused.remove()
    title_panels(upper, model_titles(runs))
    add_legend(figure)
    return figure


@styled
def enso_assimilation_figure(
    table: pd.DataFrame, runs: Runs, names: Sequence[str], window: Window
) -> Figure:
    """Figure 3.8. The band is thin beside the series, so a strip shows it about the estimate."""
    figure = new_figure(0.5 + 2.3 * len(names))
    grid = figure.subplots(2 * len(names), sharex=True, height_ratios=[3, 2] * len(names))
    truth = table.iloc[rows_in(table.index, window)]
    for name, series, strip in zip(names, grid[::2], grid[1::2], strict=True):
        estimate = draw_assimilation(series, table, runs, "cgkn", name, window, "paper_std")
        draw_band(strip, truth.index, 0, estimate["paper_std"].values)
        draw_model(strip, truth.index, truth[name] - estimate["mean"].values, linewidth=0.7)
        draw_model(strip, truth.index, np.zeros(len(truth)), "cgkn", linewidth=0.7)
        strip.set_ylabel(symbol("error", table.attrs["units"].get(name, "")))
    grid[-1].set_xlabel(label(table, "time"))
    title_panels(grid[::2], map(symbol, names))
    figure.align_ylabels()
    add_legend(figure)
    return figure


@styled
def enso_forecast_figure(
    table: pd.DataFrame,
    runs: Runs,
    forecasts: Mapping[int, Mapping[str, pd.DataFrame]],
    name: str,
    window: Window,
) -> Figure:
    """Figure 3.7, from `forecasts` by their lead in months.

    The authors' script averages CG-Reg's error over all the T and H.
    """
    figure = new_figure(2.6 + 1.6 * len(forecasts))
    mosaic = [["error", "correlation"], *([str(months)] * 2 for months in forecasts)]
    heights = [1.6] + [1] * len(forecasts)
    panels = [*figure.subplot_mosaic(mosaic, height_ratios=heights).values()]  # type: ignore[arg-type]
    draw_skill(panels[:2], runs, [name], "months", DAYS_PER_MONTH)
    if "cgreg" in runs:
        error = runs["cgreg"]["nrmse"].drop_sel(variable="a_p").mean("variable", skipna=False)
        six = "CG-Reg, mean of six variables"
        panels[0].plot(error["lead"] / DAYS_PER_MONTH, error, label=six, **AS_THE_AUTHORS)
    panels[1].axhline(0.5, color="black", linestyle=":", linewidth=0.8)
    truth = table.iloc[rows_in(table.index, window)]
    for panel, by_model in zip(panels[2:], forecasts.values(), strict=True):
        draw_lead(panel, truth, {model: by_model[model] for model in runs}, name)
    panels[-1].set_xlabel(label(table, "time"))
    titles = [f"{measure} of {symbol(name)}" for measure in ("Error", "Correlation")]
    title_panels(panels, [*titles, *(f"{months} months ahead" for months in forecasts)])
    add_legend(figure)
    return figure


@styled
def enso_fields_figure(fields: xr.Dataset, months: int) -> Figure:
    """Figure 3.9."""
    figure, titles = new_figure(7.0), []
    grid = figure.subplots(1, 6, sharey=True)
    methods = f"CGKN, {months} mo.", "CGKN, DA"
    for name, panels, method in zip("TH", (grid[:3], grid[3:]), methods, strict=True):
        limit = float(np.quantile(np.abs(fields[name][0]), 0.995))
        for panel, field in zip(panels, fields[name], strict=True):
            image = draw_field(panel, fields["x"] / 1000, fields["time"], field, 0, limit)
            panel.set_xlabel("$x$ (1000 km)")
        units = symbol(name, fields[name].attrs["units"])
        figure.colorbar(
            image, ax=panels, label=units, location="bottom", pad=0.01, shrink=0.8, extend="both"
        )
        errors = [f"\nNRMSE {error:.2f}" for error in fields[f"{name}_nrmse"].values]
        titles += [f"True ${name}$\n", "True means" + errors[1], method + errors[2]]
    grid[0].set_ylabel("time (year)")
    title_panels(grid, titles)
    for panel in grid:
        panel.set_title(panel.get_title("left"), size=8.5)
    return figure
