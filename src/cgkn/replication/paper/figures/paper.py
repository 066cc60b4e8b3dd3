"""The figures whose layout belongs to Lorenz 96 or to ENSO."""

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from cgkn.plotting.panels import draw_field
from cgkn.plotting.style import add_legend, new_figure, styled, symbol, title_panels
from cgkn.replication.paper.figures.results import (
    Runs,
    Window,
    draw_lead,
    draw_skill,
    draw_statistics,
    label,
    rows_in,
)

DAYS_PER_MONTH = 30


@styled
def ring_statistics_figure(table: pd.DataFrame, window: Window, lags: int) -> Figure:
    """Figure 3.3."""
    figure = new_figure(5.2)
    panels = figure.subplot_mosaic("aaa;bcd", width_ratios=[3, 1, 1], height_ratios=[3, 2])
    shown = table.iloc[rows_in(table, window)]
    sites = 1 + np.arange(table.shape[1])
    values = shown.to_numpy()
    image = draw_field(panels["a"], shown.index, sites, values.T, values.mean(), 3 * values.std())
    figure.colorbar(image, label="$x_i$", pad=0.01, extend="both")
    panels["a"].set(xlabel="time", ylabel="site $i$")
    draw_statistics([panels[key] for key in "bcd"], table, "x_2", window, lags)
    title_panels(panels.values(), ["Hovmöller diagram", "Time series", "PDF", "ACF"])
    add_legend(figure)
    return figure


@styled
def ring_forecast_figure(table: pd.DataFrame, runs: Runs, window: Window) -> Figure:
    """Figure 3.4."""
    figure = new_figure(8.2)
    panels = figure.subplots(4, sharex=True)
    forecast = runs["cgkn"]["forecast"].isel(lead=-1).sel(variable=list(table.columns))
    lead = int(forecast["lead"])
    sites = 1 + np.arange(table.shape[1])
    truth = table.iloc[forecast["start"].values + lead]
    true_values = truth.to_numpy()
    for panel, values in zip(panels, (true_values, forecast.values), strict=False):
        image = draw_field(
            panel, truth.index, sites, values.T, true_values.mean(), 3 * true_values.std()
        )
        panel.set_ylabel("site $i$")
    figure.colorbar(image, ax=panels[:2], label="$x_i$", pad=0.01, extend="both", aspect=30)
    for panel, name in zip(panels[2:], ("x_1", "x_2"), strict=True):
        draw_lead(panel, table, runs, name, lead, window)
    panels[-1].set_xlabel("time")
    ahead = f"{lead * (table.index[1] - table.index[0]):.2g} time units ahead"
    title_panels(panels, ["Truth", f"CGKN, {ahead}", "An observed variable", "A hidden variable"])
    add_legend(figure)
    return figure


@styled
def enso_forecast_figure(table: pd.DataFrame, runs: Runs, window: Window) -> Figure:
    """Figure 3.7."""
    figure, months = new_figure(9.0), (3, 6, 9, 12)
    panels = list(figure.subplot_mosaic("ab;cc;dd;ee;ff", height_ratios=[1.6, 1, 1, 1, 1]).values())
    draw_skill(panels[:2], runs, ["T_E"], "months", DAYS_PER_MONTH)
    panels[1].axhline(0.5, color="black", linestyle=":", linewidth=0.8)
    for panel, lead in zip(panels[2:], months, strict=True):
        draw_lead(panel, table, runs, "T_E", lead * DAYS_PER_MONTH, window)
    panels[-1].set_xlabel(label(table, "time"))
    title_panels(
        panels, ["Error of $T_E$", "Correlation of $T_E$", *(f"{n} months ahead" for n in months)]
    )
    add_legend(figure)
    return figure


@styled
def enso_fields_figure(fields: xr.Dataset, window: tuple[float, float]) -> Figure:
    """Figure 3.9."""
    figure, titles = new_figure(7.0), []
    grid = figure.subplots(1, 6, sharey=True)
    shown = fields.sel(time=slice(*window))
    for name, panels, method in (("T", grid[:3], "CGKN, 6 months"), ("H", grid[3:], "CGKN, DA")):
        limit = float(np.quantile(np.abs(shown[name][0]), 0.995))
        for panel, field in zip(panels, shown[name], strict=True):
            image = draw_field(panel, shown["x"] / 1000, shown["time"], field, 0, limit)
            panel.set_xlabel("$x$ (1000 km)")
        units = symbol(name, shown[name].attrs["units"])
        figure.colorbar(
            image, ax=panels, label=units, location="bottom", pad=0.01, shrink=0.8, extend="both"
        )
        errors = [f"\nNRMSE {error:.2f}" for error in fields[f"{name}_nrmse"].values]
        titles += [f"True ${name}$\n", "From true means" + errors[1], method + errors[2]]
    grid[0].set_ylabel("time (year)")
    title_panels(grid, titles)
    for panel in grid:
        panel.set_title(panel.get_title("left"), size=8.5)
    return figure
