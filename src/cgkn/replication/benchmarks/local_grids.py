"""This times a local model on grids of several sizes, beside the true equations in its filter."""

import multiprocessing
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.devices import cpu_threads
from cgkn.filters.assimilation import assimilate
from cgkn.models.local import LocalModel
from cgkn.observations.table import Observations
from cgkn.replication.benchmarks.meters import best_times, peak_mb, timed
from cgkn.replication.comparisons.cases import LATTICE_SPACING
from cgkn.replication.comparisons.grids import TrueLocalModel, kolmogorov_flow
from cgkn.replication.comparisons.interface import Case
from cgkn.training.descent.patches import descend_on_patches, set_climatology
from cgkn.training.descent.trainer import Options, Trainer
from cgkn.training.methods.local import LOCAL

SIDES, ROWS, TIMED_ROWS, TIMED_STEPS = (64, 256), 120, 6, 100
SETTINGS = {"periodic": ["y", "x"], "localisation_radius": 8, "steps": TIMED_STEPS}
SETTINGS["validate_every"] = TIMED_STEPS


def _time_grid(flow: np.ndarray, side: int) -> dict[str, float]:
    """Copies of a periodic `flow` (T, y, x) solve the equations on a larger square."""
    system, copies = kolmogorov_flow(side), side // flow.shape[-1]
    fields = np.tile(flow, (1, copies, copies))
    data = xr.Dataset({"vorticity": (("time", "y", "x"), fields)}, system.coordinates)
    case = Case("kolmogorov", data.assign_attrs(observed="", hidden="vorticity"))
    problem = LOCAL.pose([case.record], SETTINGS)
    learned, true = problem.untrained(LocalModel, 0), problem.untrained(TrueLocalModel, 0)
    true.system = system
    for model in (learned, true):
        set_climatology(model, problem.runs)

    lattice = np.full((TIMED_ROWS, side, side), np.nan)
    seen = slice(TIMED_ROWS), *[slice(None, None, LATTICE_SPACING)] * 2
    lattice[seen] = fields[seen]
    values = lattice.reshape(TIMED_ROWS, -1)
    readings = Observations.of_series(values, side**2, np.full(values.shape, flow.std() / 10))
    with cpu_threads(1):
        train = partial(
            descend_on_patches, learned, problem, Trainer(Options()), "", problem.recipe
        )
        training = timed(train)[0]
        seconds = best_times({m: partial(assimilate, m, readings) for m in (learned, true)})
    # The first row takes no step.
    row, true_row = (1000 * seconds[model] / (TIMED_ROWS - 1) for model in (learned, true))
    sizes = {"side": side, "readings": len(readings.values) // TIMED_ROWS}
    times = {"step_ms": 1000 * training / TIMED_STEPS, "row_ms": row, "true_row_ms": true_row}
    return sizes | times | {"peak_mb": peak_mb()}


def time_local_grids(sides: Sequence[int] = SIDES) -> pd.DataFrame:
    """Give a row for each side of the grid. Each is timed in a new process."""
    flow = kolmogorov_flow().simulate(ROWS, 0)["vorticity"].values
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        return pd.DataFrame([pool.apply(_time_grid, (flow, side)) for side in sides])
