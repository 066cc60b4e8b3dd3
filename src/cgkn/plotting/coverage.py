"""These figures show whether a band holds as much of the truth as it is meant to."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cgkn.errors import CGKNError
from cgkn.plotting.style import COLOURS, symbol


def _colour(name: object) -> str:
    return COLOURS.get(str(name), COLOURS["koopnet"])


def _coverages(panel: Axes, held: pd.DataFrame) -> None:
    panel.plot([0, 100], [0, 100], color=COLOURS["persistence"], linestyle=":", label="exact")
    for name, row in held.iterrows():
        panel.plot(row, marker="o", color=_colour(name), label=symbol(str(name)), clip_on=False)
    panel.text(0.04, 0.96, "band too wide", transform=panel.transAxes, va="top")
    panel.text(0.96, 0.3, "band too narrow", transform=panel.transAxes, ha="right")
    panel.set(xlim=(0, 100), ylim=(0, 100), aspect="equal")
    panel.set_xlabel("Share of the truth that the band is meant to hold (%)")
    panel.set_ylabel("Share that it holds (%)")
    panel.legend(loc="lower right")


def _ranks(panel: Axes, shares: pd.DataFrame) -> None:
    ranks, width = shares.columns.to_numpy(), 0.8 / len(shares)
    offsets = width * (np.arange(len(shares)) - (len(shares) - 1) / 2)
    for offset, (name, row) in zip(offsets, shares.iterrows(), strict=True):
        panel.bar(ranks + offset, row, width, color=_colour(name), label=symbol(str(name)))
    panel.axhline(100 / len(ranks), color="black", linestyle=":", label="exact")
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.set(xlim=(0.5, len(ranks) + 0.5), ylim=(0, 1.2 * shares.max(axis=None)))
    panel.set_xlabel("Rank of the truth (high ends: band too narrow)")
    panel.set_ylabel("Share of the truth (%)")
    panel.legend(loc="upper center", ncols=3)


def coverage_figure(scores: pd.DataFrame) -> Figure:
    """Draw the table of `Model.score`, with some `levels`, or `ranks`, or both."""
    parts = {}
    for prefix, draw in {"coverage_": _coverages, "rank_": _ranks}.items():
        own = 100 * scores.filter(regex=rf"^{prefix}\d").dropna(how="all")
        if not own.empty:
            parts[draw] = own.set_axis([float(name.removeprefix(prefix)) for name in own], axis=1)
    if not parts:
        raise CGKNError("There is no coverage to draw. Give score some levels, such as [0.5, 0.9].")
    figure = Figure(figsize=(4.8 * len(parts), 4.5), layout="constrained")
    for number, (draw, table) in enumerate(parts.items(), 1):
        draw(figure.add_subplot(1, len(parts), number), table)
    return figure
