"""These simulated cases have fields with many degrees of freedom, and equations without noise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from cgkn.models.local import LocalModel
from cgkn.progress import progress_bar
from cgkn.systems import basin, kolmogorov
from cgkn.systems.runge_kutta import runge_kutta

SPIN_UP_ROWS, RING_SITES, RING_ROW = 400, 40, 0.05


class GridSystem(NamedTuple):
    """`advance` takes states (..., fields, *grid) a `row` on. The `sea` is the part that exists."""

    fields: tuple[str, ...]
    coordinates: dict[str, np.ndarray]
    row: float
    start: Callable[[np.random.Generator], np.ndarray]
    advance: Callable[[np.ndarray], np.ndarray]
    sea: np.ndarray | bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.fields), *map(len, self.coordinates.values())

    def simulate(self, rows: int, seed: int) -> xr.Dataset:
        state = self.start(np.random.default_rng(seed)).reshape(self.shape)
        states = np.empty((SPIN_UP_ROWS + rows, *self.shape), np.float32)
        with progress_bar("simulating", len(states), True, unit="row") as bar:
            for row in range(len(states)):
                states[row] = state = self.advance(state)
                bar.update()
        fields = np.where(self.sea, states[SPIN_UP_ROWS:], np.nan).swapaxes(0, 1)
        dimensions = ("time", *self.coordinates)
        variables = {name: (dimensions, own) for name, own in zip(self.fields, fields, strict=True)}
        return xr.Dataset(variables, {"time": self.row * np.arange(rows), **self.coordinates})


class TrueLocalModel(LocalModel):
    """This local model steps by the equations of its `system`, and has no noise."""

    system: GridSystem

    def step(self, cells: Tensor, inputs: Tensor) -> Tensor:
        centre, scale = np.array(self.variable_units(), np.float32)
        states = (centre + scale * cells.numpy()).reshape(len(cells), *self.system.shape)
        later = self.system.advance(states).reshape(cells.shape)
        return torch.tensor((later - centre) / scale).to(cells)


def _lorenz96_rate(x: np.ndarray) -> np.ndarray:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def kolmogorov_flow(side: int = kolmogorov.SIDE) -> GridSystem:
    points, start = kolmogorov.points(side), partial(kolmogorov.start, side=side)
    axes = {"y": points, "x": points}
    return GridSystem(("vorticity",), axes, kolmogorov.ROW, start, kolmogorov.advance)


# The set-up of Sakov and Oke (2008), which DAPPER calls sakov2008.
_RING = GridSystem(
    ("x",),
    {"ring": np.arange(RING_SITES)},
    RING_ROW,
    lambda rng: rng.standard_normal(RING_SITES),
    lambda x: runge_kutta(_lorenz96_rate, x, RING_ROW),
)
GRID_SYSTEMS = {
    "lorenz96_dapper": _RING,
    "lorenz96_noisy": _RING,
    "kolmogorov": kolmogorov_flow(),
    "basin": GridSystem(
        ("real", "imaginary"),
        {"y": np.arange(basin.SHAPE[0]), "x": np.arange(basin.SHAPE[1])},
        basin.ROW,
        basin.start,
        basin.advance,
        basin.SEA,
    ),
}
