"""Maps in latitude and longitude, of grids, lists of cells, and stations."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FuncFormatter, MaxNLocator

from cgkn.errors import CGKNError
from cgkn.io.grids.interpolation import stencils
from cgkn.io.grids.places import coordinates_of, on_globe, own_name

LAND = "#b5b5b5"
# A list of cells is drawn as a grid if it fills this share of its latitudes × longitudes.
FILLED = 0.25
# A step this many times the usual one is a hole in a grid, and no cell stretches across it.
HOLE = 3


def _unbroken(lon: np.ndarray) -> np.ndarray:
    """The longitudes, with their one jump in the widest stretch that has no cell."""
    circle = np.unique(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(circle, append=circle[0] + 360)
    if gaps.max() < 1.01 * np.median(gaps):  # The grid goes right round.
        return lon
    west = circle[(gaps.argmax() + 1) % len(circle)]
    return west + (lon - west + 1e-3) % 360 - 1e-3


def _lattice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, with empty ones at the rims of any hole, and each one's place."""
    axis = np.unique(values.round(4))
    steps = np.diff(axis)
    usual = np.median(steps) if len(steps) else 1.0
    holes = np.flatnonzero(steps > HOLE * usual)
    axis = np.sort(np.concatenate([axis, axis[holes] + usual, axis[holes + 1] - usual]))
    return axis, axis.searchsorted(values.round(4))


def _degrees(positive: str, negative: str) -> FuncFormatter:
    def spelt(value: float, _: object) -> str:
        value = (value + 180) % 360 - 180
        side = "" if abs(value) in (0, 180) else positive if value > 0 else negative
        return f"{abs(value):g}°{side}"

    return FuncFormatter(spelt)


class Globe:
    """Draws values that lie as those of one `plane` do, which has a latitude and a longitude."""

    def __init__(self, plane: xr.DataArray) -> None:
        names = on_globe(plane)
        assert names is not None
        self.grid = plane.copy(data=np.arange(plane.size).reshape(plane.shape))
        lat, lon = (coordinates_of(plane)[name].astype(float) for name in names)
        self.lat, self.lon = lat, _unbroken(lon)

    def places_of(self, labels: list[str]) -> list[int]:
        """The cells of those labels, such as "sst[lat=5, lon=190]", that lie on this map."""
        cells = []
        for label in labels:
            pairs = (pair.partition("=") for pair in label.partition("[")[2][:-1].split(", "))
            place = {own_name(name, self.grid): np.array([value]) for name, _, value in pairs}
            with suppress(CGKNError):
                around, weights = stencils(self.grid, place, 1)
                cells += [int(around[0, weights.argmax()])] * bool(weights.any())
        return cells

    def draw(
        self, panel: Axes, values: np.ndarray, look: Any, sensors: list[str]
    ) -> ScalarMappable:
        image = self._cells(panel, values.ravel(), look)
        marked = self.places_of(sensors)
        style: dict[str, Any] = {"facecolor": "none", "edgecolor": "black", "clip_on": False}
        style["path_effects"] = [withStroke(linewidth=2.5, foreground="white")]
        panel.scatter(self.lon[marked], self.lat[marked], 70, marker="^", **style)
        for axis, sides in ((panel.xaxis, "EW"), (panel.yaxis, "NS")):
            axis.set_major_locator(MaxNLocator(6, steps=[1, 1.5, 2, 3, 5, 6, 9, 10]))
            axis.set_major_formatter(_degrees(*sides))
        # Near the middle latitude, a step east then looks as long as a step north.
        middle = np.radians(np.nanmin(self.lat) + np.nanmax(self.lat)) / 2
        panel.set_aspect(1 / max(np.cos(middle), 0.3))
        return image

    def _cells(self, panel: Axes, values: np.ndarray, look: Any) -> ScalarMappable:
        mesh = {"shading": "nearest", "rasterized": True} | look
        placed = np.isfinite(self.lat + self.lon)
        (lats, rows), (lons, columns) = (_lattice(own[placed]) for own in (self.lat, self.lon))
        counts = len(lats), len(lons)
        # A few stations fill their lattice too, but share no latitudes.
        if min(counts) > 1 and placed.sum() >= max(FILLED * np.prod(counts), 1.5 * max(counts)):
            table = np.full((len(lats), len(lons)), np.nan)
            table[rows, columns] = values[placed]
            panel.set_facecolor(LAND)
            return panel.pcolormesh(lons, lats, table, **mesh)
        lat, lon, sheet = (own.reshape(self.grid.shape) for own in (self.lat, self.lon, values))
        steps = (np.abs(np.diff(lon, axis=axis)).max(initial=0) for axis in range(lon.ndim))
        if lon.ndim == 2 and placed.all() and max(steps) < 180:
            panel.set_facecolor(LAND)
            return panel.pcolormesh(
                *(_corners(own) for own in (lon, lat)), sheet, **mesh | {"shading": "flat"}
            )
        panel.margins(0.05)
        size = float(np.clip(6000 / len(values), 1, 40))
        style = {"linewidths": 0.2 * (size > 10), "edgecolors": "grey", "rasterized": size < 10}
        return panel.scatter(self.lon, self.lat, size, values, **style | look)


def _corners(centres: np.ndarray) -> np.ndarray:
    """Give the corners of a curvilinear grid's cells."""
    wider = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (wider[1:, 1:] + wider[1:, :-1] + wider[:-1, 1:] + wider[:-1, :-1]) / 4
