"""This draws one row of the turbulent flow: the truth, the sensors and the estimate."""

import xarray as xr
from matplotlib.figure import Figure

from cgkn.plotting.panels import draw_field
from cgkn.plotting.style import new_figure, styled, title_panels


@styled
def turbulence_figure(test: xr.Dataset, estimate: xr.Dataset, row: int) -> Figure:
    """`estimate` is the assimilation of the readings in `test`."""
    truth, readings = test["vorticity"][row], test["readings"][row].to_series().dropna()
    figure, limit = new_figure(3.2), 0.8 * float(abs(truth).max())
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for panel, field in zip(panels[::2], [truth, estimate["vorticity"][row]], strict=True):
        image = draw_field(panel, test["x"], test["y"], field, 0, limit)
    y, x = (readings.index.get_level_values(name) for name in "yx")
    colours = image.to_rgba(readings.to_numpy())
    panels[1].scatter(x, y, 45, colours, edgecolors="0.3", linewidths=0.5, clip_on=False)
    for panel in panels:
        panel.set(aspect=1, xlabel="$x$")
    panels[0].set_ylabel("$y$")
    figure.colorbar(image, ax=panels, label="vorticity", pad=0.02, shrink=0.8, extend="both")
    title_panels(panels, ["Truth", f"{len(readings)} noisy sensors", "Estimate"])
    return figure
