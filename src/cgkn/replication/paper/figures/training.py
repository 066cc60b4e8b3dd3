"""Figures about training: the history of its losses, and the errors along a sweep."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from cgkn.plotting.style import add_legend, new_figure, styled, title_panels
from cgkn.replication.paper.figures.panels import draw_model
from cgkn.replication.paper.labels import model_label
from cgkn.replication.paper.tables import METRICS

# The colour of each term of a loss, and its name in the paper.
TERMS = {
    "autoencoder": ("#8e5bbf", r"$L_{AE}$"),
    "forecast": ("#1f5fbf", r"$L_u$"),
    "latent": ("#2a9d47", r"$L_v$"),
    "DA": ("#d62728", r"$L_{DA}$"),
    "residual": ("#e08a00", "residual net"),
    "validation": ("black", "validation NRMSE"),
}
# Values that span this ratio get a logarithmic axis.
WIDE_RANGE = 10


def _draw_stage(panel: Axes, seeds: Sequence[pd.DataFrame], stage: str) -> None:
    for losses in seeds:
        for term, curve in losses[losses["stage"] == stage].groupby("term", sort=False):
            colour, name = TERMS[str(term)]
            marker = "." if term == "validation" or len(curve) == 1 else ""
            panel.plot(curve["step"], curve["value"], color=colour, label=name, marker=marker)
    panel.set(yscale="log", xlabel="step")
    panel.locator_params(axis="x", nbins=4, integer=True)
    panel.margins(x=0.02)


@styled
def loss_figure(losses: Mapping[str, Sequence[pd.DataFrame]]) -> Figure:
    """A row for each model and a column for each stage, from each seed's history."""
    every = [table for seeds in losses.values() for table in seeds]
    stages = [*dict.fromkeys(stage for table in every for stage in table["stage"])]
    figure = new_figure(0.5 + 1.9 * len(losses))
    if not stages:
        figure.text(0.5, 0.5, "No model took any step of gradient descent.", ha="center")
        return figure
    grid = figure.subplots(len(losses), len(stages), squeeze=False)
    for panels, (model, seeds) in zip(grid, losses.items(), strict=True):
        for panel, stage in zip(panels, stages, strict=True):
            _draw_stage(panel, seeds, stage)
            panel.set_title(f"{model_label(model)}, {stage}")
            if not panel.lines:
                panel.remove()
    add_legend(figure)
    return figure


@styled
def sweep_figure(table: pd.DataFrame) -> Figure:
    """The errors against the setting: a dot for each seed, and a line through their median."""
    figure = new_figure(3.4)
    panels = figure.subplots(1, len(METRICS))
    values = table["value"].drop_duplicates()
    numeric = values.dtype.kind in "if"
    for panel, metric in zip(panels, METRICS, strict=True):
        for model, own in table[table["metric"] == metric].groupby("model", sort=False):
            places = own["value"] if numeric else own["value"].map([*values].index)
            median = own["score"].groupby(places).median()
            draw_model(panel, median.index, median, str(model), marker="o", markersize=4)
            dots = {"linestyle": "", "marker": ".", "alpha": 0.4, "label": None}
            draw_model(panel, places, own["score"], str(model), **dots)
        if numeric and 0 < WIDE_RANGE * values.min() <= values.max():
            panel.set_xscale("log")
            panel.minorticks_off()
        names = [f"{v:g}" if numeric else str(v).replace("$", r"\$") for v in values]
        panel.set_xticks(values if numeric else range(len(values)), names)
        panel.set(xlabel=table["setting"].iloc[0], ylabel="NRMSE")
        panel.margins(x=0.05)
    title_panels(panels, [f"{name} error" for name in METRICS.values()])
    add_legend(figure)
    return figure
