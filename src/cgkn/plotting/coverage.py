"""This figure shows how much of the truth each band holds, against how much it is meant to."""

import pandas as pd
from matplotlib.figure import Figure

from cgkn.errors import CGKNError
from cgkn.plotting.style import COLOURS, symbol

PREFIX = "coverage_"


def coverage_figure(scores: pd.DataFrame) -> Figure:
    """Draw the table of `Model.score`, with some `levels`."""
    levels = [name for name in map(str, scores.columns) if name.startswith(PREFIX)]
    held = 100 * scores[levels].dropna(how="all")
    if held.empty:
        raise CGKNError("There is no coverage to draw. Give score some levels, such as [0.5, 0.9].")
    meant = [float(name.removeprefix(PREFIX)) for name in levels]
    figure = Figure(figsize=(4.8, 4.5), layout="constrained")
    panel = figure.subplots()
    panel.plot([0, 100], [0, 100], color=COLOURS["persistence"], linestyle=":", label="exact")
    for name, row in held.iterrows():
        colour = COLOURS.get(str(name), COLOURS["koopnet"])
        panel.plot(meant, row, marker="o", color=colour, label=symbol(str(name)), clip_on=False)
    panel.text(0.04, 0.96, "band too wide", transform=panel.transAxes, va="top")
    panel.text(0.96, 0.3, "band too narrow", transform=panel.transAxes, ha="right")
    panel.set(xlim=(0, 100), ylim=(0, 100), aspect="equal")
    panel.set_xlabel("Share of the truth that the band is meant to hold (%)")
    panel.set_ylabel("Share that it holds (%)")
    panel.legend(loc="lower right")
    return figure
