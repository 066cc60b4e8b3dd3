"""This times a row of the extended Kalman filter: against an ensemble, and on larger problems."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from cgkn.devices import cpu_threads
from cgkn.filters.assimilation import assimilate
from cgkn.models.fitted import Fitted
from cgkn.models.modal import ModalModel
from cgkn.models.parts.basis import Basis
from cgkn.observations.table import Observations
from cgkn.replication.benchmarks.meters import best_times
from cgkn.replication.comparisons.ensembles import learned_enkf
from cgkn.scoring.metrics import nrmse

MEMBERS, ERROR, WARM_UP, FINER = 100, 0.1, 100, 1000


def _noisy(field: np.ndarray, count: int) -> Observations:
    exact = Observations.of_random_cells(field, count)
    return exact.with_noise(exact.errors + ERROR)


def _extended(model: ModalModel, observations: Observations) -> np.ndarray:
    return assimilate(model, observations).mean


def _ensemble(model: ModalModel, observations: Observations) -> np.ndarray:
    return learned_enkf(model, observations, MEMBERS, seed=0)[0]


def _on_finer_grid(model: ModalModel, basis: Basis) -> ModalModel:
    finer = ModalModel(
        replace(model.spec, basis=basis.at(np.arange(len(basis.centre)).repeat(FINER)))
    )
    finer.load_state_dict(model.state_dict())
    return finer


def time_readings(fitted: Fitted, field: np.ndarray) -> pd.DataFrame:
    """Time the way from observations of a `field` (T, cells) to the moments of the modes.

    Turning those into cells is left out: it is the same for both filters, and grows with the grid.
    """
    model, basis, rows = fitted.model, fitted.model.spec.basis, len(field)
    assert isinstance(model, ModalModel)
    assert basis is not None
    few, many = _noisy(field, 2), _noisy(field, 20)
    finer, operators = _on_finer_grid(model, basis), few.operators
    there = few._replace(operators=operators._replace(columns=FINER * operators.columns))
    runs: dict[tuple[str, str], Callable[[], np.ndarray]] = {
        ("ks_moving", "closed_loop"): partial(_extended, model, few),
        ("ks_moving", "learned_enkf"): partial(_ensemble, model, few),
        ("ks_moving_20_readings", "closed_loop"): partial(_extended, model, many),
        (f"ks_moving_{FINER * field.shape[1]}_cells", "closed_loop"): partial(
            _extended, finer, there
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
