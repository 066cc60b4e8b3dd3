"""Single panels, from arrays."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from scipy.ndimage import gaussian_filter1d

from cgkn.evaluation.metrics import autocorrelation
from cgkn.labels import MODEL_LABELS
from cgkn.plotting.style import COLOURS


def time_axis(times: Any) -> np.ndarray:
    """Matplotlib cannot draw cftime dates, so those become decimal years."""
    index = pd.Index(np.asarray(times))
    if index.dtype != object:
        return index.to_numpy()
    return np.array(
        [t.year + (t.month - 1 + (t.day - 1 + t.hour / 24) / t.daysinmonth) / 12 for t in index]
    )


def draw_line(panel: Axes, time: Any, values: Any, model: str = "truth", **look: Any) -> None:
    look = {"color": COLOURS[model], "label": MODEL_LABELS.get(model, "Truth")} | look
    panel.plot(time_axis(time), values, **look)


def draw_band(panel: Axes, time: Any, mean: Any, std: Any) -> None:
    look: dict[str, Any] = {
        "color": COLOURS["band"],
        "linewidth": 0,
        "label": "± 2 standard deviations",
    }
    panel.fill_between(time_axis(time), mean - 2 * std, mean + 2 * std, **look)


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


def draw_field(
    panel: Axes, x: Any, y: Any, values: Any, centre: float, reach: float
) -> ScalarMappable:
    """A Hovmöller diagram of `values` (y, x), in colours that diverge from `centre`."""
    limits: dict[str, Any] = {"vmin": centre - reach, "vmax": centre + reach}
    panel.spines[:].set_visible(True)
    return panel.pcolormesh(
        x, y, values, cmap="RdBu_r", shading="nearest", rasterized=True, **limits
    )
