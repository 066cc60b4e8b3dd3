"""Single panels, from arrays."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from cgkn.plotting.style import COLOURS


def time_axis(times: Any) -> np.ndarray:
    """Matplotlib cannot draw cftime dates, so those become decimal years."""
    index = pd.Index(np.asarray(times))
    if index.dtype != object:
        return index.to_numpy()
    return np.array(
        [t.year + (t.month - 1 + (t.day - 1 + t.hour / 24) / t.daysinmonth) / 12 for t in index]
    )


def draw_line(panel: Axes, time: Any, values: Any, colour: str = "truth", **look: Any) -> None:
    panel.plot(time_axis(time), values, color=COLOURS[colour], **look)


def draw_band(panel: Axes, time: Any, mean: Any, std: Any, bounds: Any = (None, None)) -> None:
    look: dict[str, Any] = {
        "color": COLOURS["band"],
        "linewidth": 0,
        "label": "± 2 standard deviations",
    }
    low, high = (
        sign * np.inf if limit is None else limit
        for sign, limit in zip((-1, 1), bounds, strict=True)
    )
    edges = (np.clip(mean + sign * 2 * std, low, high) for sign in (-1, 1))
    panel.fill_between(time_axis(time), *edges, **look)


def draw_field(
    panel: Axes, x: Any, y: Any, values: Any, centre: float, limit: float
) -> ScalarMappable:
    """A Hovmöller diagram of `values` (y, x), in colours that diverge from `centre`."""
    limits: dict[str, Any] = {"vmin": centre - limit, "vmax": centre + limit}
    panel.spines[:].set_visible(True)
    return panel.pcolormesh(
        x, y, values, cmap="RdBu_r", shading="nearest", rasterized=True, **limits
    )
