"""The ENSO thermocline field: true, regressed as in the paper's figure 3.9, and estimated whole."""

from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from cgkn.plotting.panels import draw_field
from cgkn.plotting.style import new_figure, styled, symbol, title_panels
from cgkn.replication.paper.enso_fields import regional_means, regression_patterns
from cgkn.scoring.metrics import nrmse

WARM_UP = 144


@styled
def thermocline_figure(
    train: xr.Dataset, test: xr.Dataset, estimate: xr.Dataset, rows: Sequence[int]
) -> Figure:
    """`estimate` is the assimilation of `test`, which is drawn between two `rows`."""
    truth = test["H"].values
    regressed = regional_means(truth) @ regression_patterns(train["H"].values)
    versions = {
        "Regressed on three true means": regressed,
        "CGKN, from SST and wind": estimate["H"].values,
    }
    titles = [
        f"{name}\nNRMSE {nrmse(truth[WARM_UP:], v[WARM_UP:]):.2f}" for name, v in versions.items()
    ]

    figure, shown = new_figure(6.0), slice(*rows)
    panels = figure.subplots(1, 3, sharey=True)
    years = (test["time"] - test["time"][0])[shown]
    limit = 0.9 * float(abs(truth[shown]).max())
    for panel, field in zip(panels, [truth, *versions.values()], strict=True):
        image = draw_field(panel, test["x"] / 1000, years, field[shown], 0, limit)
        panel.set_xlabel("$x$ (1000 km)")
    figure.colorbar(
        image, ax=panels, label=symbol("H", test["H"].attrs["units"]), pad=0.02, extend="both"
    )
    panels[0].set_ylabel("years into the test run")
    title_panels(panels, ["True thermocline depth\n", *titles])
    return figure
