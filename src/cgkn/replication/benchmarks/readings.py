"""What a row of the closed-loop filter costs: against an ensemble, and on larger problems."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from cgkn.devices import cpu_threads
from cgkn.inference.assimilation import assimilate
from cgkn.inference.measurements import of_cells, sample_cells
from cgkn.io.readings import Readings
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.fitted import Fitted
from cgkn.models.parts.basis import Basis
from cgkn.replication.benchmarks.meters import best_times
from cgkn.replication.comparisons.ensembles import learned_enkf
from cgkn.scoring.metrics import nrmse

MEMBERS, ERROR, WARM_UP, FINER = 100, 0.1, 100, 1000


def _noisy(field: np.ndarray, count: int) -> Readings:
    exact = sample_cells(field, count)
    noise = ERROR * np.random.default_rng(0).standard_normal(len(exact.values))
    return exact._replace(values=exact.values + noise, errors=exact.errors + ERROR)


def _closed_loop(model: ClosedLoop, basis: Basis, readings: Readings, rows: int) -> np.ndarray:
    return assimilate(model, np.empty((rows, 0)), measured=of_cells(basis, readings, rows)).mean


def _ensemble(model: ClosedLoop, basis: Basis, readings: Readings, rows: int) -> np.ndarray:
    by_row = readings.cells, readings.values, readings.errors
    cells, values, errors = (array.reshape(rows, -1) for array in by_row)
    return learned_enkf(model, basis, (cells, values, errors), MEMBERS, seed=0)[0]


def time_readings(fitted: Fitted, field: np.ndarray) -> pd.DataFrame:
    """From readings of a test `field` (T, cells) to the mean and covariance of the modes.

    Turning those into cells is left out: it is the same for both filters, and grows with the grid.
    """
    model, basis, rows = fitted.model, fitted.basis, len(field)
    assert isinstance(model, ClosedLoop)
    assert basis is not None
    few, many = _noisy(field, 2), _noisy(field, 20)
    finer = basis.at(np.arange(field.shape[1]).repeat(FINER))
    runs: dict[tuple[str, str], Callable[[], np.ndarray]] = {
        ("ks_moving", "closed_loop"): partial(_closed_loop, model, basis, few, rows),
        ("ks_moving", "learned_enkf"): partial(_ensemble, model, basis, few, rows),
        ("ks_moving_20_readings", "closed_loop"): partial(_closed_loop, model, basis, many, rows),
        (f"ks_moving_{len(finer.centre)}_cells", "closed_loop"): partial(
            _closed_loop, model, finer, few._replace(cells=FINER * few.cells), rows
        ),
    }
    with cpu_threads(1):
        errors = {
            key: nrmse(field[WARM_UP:], basis.mean(run())[WARM_UP:]) for key, run in runs.items()
        }
        times = best_times(runs, time.process_time)
    return pd.DataFrame(
        {"case": case, "method": method, "rows": rows, "seconds": times[case, method], "da": error}
        for (case, method), error in errors.items()
    )
