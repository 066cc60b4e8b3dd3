"""What assimilation costs: against the EnKBF, with gaps, smoothed, and at larger sizes."""

import multiprocessing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from cgkn.inference.assimilation import assimilate
from cgkn.io.record import Record, Schema
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.build import on_ring
from cgkn.models.file import load_model
from cgkn.replication.benchmarks.meters import best_time, peak_mb
from cgkn.replication.truth.evaluate import run_enkbf
from cgkn.scoring.metrics import nrmse
from cgkn.systems.lorenz96 import lorenz96
from cgkn.systems.psbse import psbse
from cgkn.systems.sde import SDE

MEMBERS, SPIN_UP, RING_ROWS, FRESH_SEED, MISSING_SHARE = 100, 2000, 1000, 1, 0.2
METHODS: dict[str, dict[str, Any]] = {
    "cgkn": {},
    "cgkn_mean_only": {"band": None},
    "cgkn_smoother": {"smooth": True},
}


def _fresh(system: SDE, rows: int, observed: slice) -> Record:
    values = system.simulate(SPIN_UP + rows, FRESH_SEED)[SPIN_UP:]
    columns = np.arange(len(system.names))
    seen = columns[observed]
    unseen = np.delete(columns, observed)
    schema = Schema(*(tuple(system.names[i] for i in part) for part in (seen, unseen)))  # type: ignore[arg-type]
    return Record(schema, pd.RangeIndex(rows), None, values[:, [*seen, *unseen]])


def _with_rows_missing(record: Record) -> Record:
    values = record.values.copy()
    lost = np.random.default_rng(0).random(len(values)) < MISSING_SHARE
    values[lost, : len(record.observed)] = np.nan
    return replace(record, values=values)


def _measure(path: Path, record: Record, method: str) -> dict[str, float]:
    """Runs in a new process, so that the peak memory is this run's alone."""
    torch.set_num_threads(1)
    model = load_model(path).model
    assert isinstance(model, ConditionalGaussianModel)
    if model.layout.ring:
        model = on_ring(model, record.observed, record.hidden)
    m, warm_up = model.observed, model.recipe.warm_up
    run: Callable[..., Any] = partial(assimilate, model, **METHODS[method])
    run(record.values[:12, :m])  # Loads the kernels.
    before = peak_mb()
    seconds, estimate = best_time(lambda: run(record.values[:, :m]))
    memory = {"memory_mb": peak_mb() - before, "peak_mb": peak_mb()}
    error = nrmse(record.values[warm_up:, m:], estimate.mean[warm_up:, m:])
    return {"seconds": seconds, "da": error} | memory


def _cases(models: Mapping[str, Path], tests: Mapping[str, Record]) -> Iterator[dict[str, Any]]:
    def cgkn(case: str, experiment: str, record: Record, method: str = "cgkn") -> dict[str, Any]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            measured = pool.apply(_measure, (models[experiment], record, method))
        return {"case": case, "method": method, "rows": len(record.values)} | measured

    for name, system in (("psbse_x", psbse()), ("lorenz96", lorenz96())):
        test = tests[name]
        warm_up = load_model(models[name]).model.recipe.warm_up
        yield from (cgkn(name, name, test, method) for method in METHODS)
        seconds, (mean, _) = best_time(partial(run_enkbf, system, test, MEMBERS, 0))
        error = nrmse(test.values[warm_up:, len(test.observed) :], mean[warm_up:])
        yield {"case": name, "method": "enkbf", "rows": len(mean), "seconds": seconds, "da": error}

    yield cgkn("psbse_x_fifth_missing", "psbse_x", _with_rows_missing(tests["psbse_x"]))
    for times in (10, 100):
        longer = _fresh(psbse(), times * len(tests["psbse_x"].values), slice(1))
        yield cgkn(f"psbse_x_{times}_times_longer", "psbse_x", longer)
    # A dense covariance could not hold the largest ring.
    banded = load_model(models["lorenz96"]).model.recipe.reach
    for size in (40, 400, 4000) if banded else (40, 400):
        ring = _fresh(lorenz96(size), RING_ROWS, slice(None, None, 2))
        yield cgkn(f"lorenz96_ring_{size}", "lorenz96", ring)


def run_scaling(models: Mapping[str, Path], tests: Mapping[str, Record]) -> pd.DataFrame:
    """`models` and `tests` are those of psbse_x and lorenz96."""
    return pd.DataFrame(_cases(models, tests))
