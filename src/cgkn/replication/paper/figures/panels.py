"""Single panels that only the workflow's figures have."""

import zlib
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter1d

from cgkn.plotting.panels import time_axis
from cgkn.plotting.style import COLOURS
from cgkn.replication.paper.labels import model_label
from cgkn.scoring.metrics import autocorrelation

OWN_COLOURS = ("#17becf", "#8c564b", "#e377c2", "#a3a500", "#004d40")


def _colour(model: str) -> str:
    """A user's model gets one by its name, so that it has the same in every figure."""
    return COLOURS.get(model) or OWN_COLOURS[zlib.crc32(model.encode()) % len(OWN_COLOURS)]


def draw_model(panel: Axes, time: Any, values: Any, model: str = "truth", **look: Any) -> None:
    """A line in the model's colour, and with its name."""
    look.setdefault("label", "Truth" if model == "truth" else model_label(model))
    panel.plot(time_axis(time), values, color=_colour(model), **look)


def draw_density(panel: Axes, values: np.ndarray) -> None:
    """A Gaussian kernel estimate at the paper's bandwidth, beside the Gaussian fit."""
    values = values[~np.isnan(values)]
    mean, std = values.mean(), values.std()
    width = 2 * len(values) ** -0.2 * std
    low, high = np.quantile(values, [0.0005, 0.9995]) + np.array([-3, 3]) * width
    counts, edges = np.histogram(values, 400, (low, high))
    step, centres = edges[1] - edges[0], (edges[1:] + edges[:-1]) / 2
    density = gaussian_filter1d(counts / (len(values) * step), width / step, mode="constant")
    gaussian = np.exp(-(((centres - mean) / std) ** 2) / 2) / (std * np.sqrt(2 * np.pi))
    panel.plot(centres, density, color=COLOURS["truth"])
    panel.plot(
        centres, gaussian, color=COLOURS["persistence"], linestyle="--", label="Gaussian fit"
    )
    panel.set_ylim(bottom=0)


def draw_autocorrelation(panel: Axes, values: np.ndarray, lags: int, step: float) -> None:
    panel.axhline(0, color=COLOURS["band"], linewidth=0.8)
    panel.plot(np.arange(lags + 1) * step, autocorrelation(values, lags), color=COLOURS["truth"])
