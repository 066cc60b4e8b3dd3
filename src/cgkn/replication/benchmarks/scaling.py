"""What assimilation costs: against the EnKBF, with gaps, smoothed, and at larger sizes."""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from cgkn.inference.assimilation import assimilate
from cgkn.io.record import Record, Schema
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.build import on_ring
from cgkn.models.file import load_model
from cgkn.progress import progress_bar
from cgkn.replication.benchmarks.meters import best_times, peak_mb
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


class _Case(NamedTuple):
    """A record to assimilate. Without a `system` for the EnKBF, the model at `path` does it."""

    name: str
    method: str
    path: Path
    record: Record
    system: SDE | None = None

    def prepared(self) -> Callable[[Record], np.ndarray]:
        """The map from a record to the estimate of its hidden variables."""
        if (system := self.system) is not None:
            return lambda record: run_enkbf(system, record, MEMBERS, runs=1)[0][0]
        model = load_model(self.path).model
        assert isinstance(model, ConditionalGaussianModel)
        if model.layout.ring:
            model = on_ring(model, self.record.observed, self.record.hidden)
        m, options = model.observed, METHODS[self.method]
        return lambda record: assimilate(model, record.values[:, :m], **options).mean[:, m:]

    def error(self, estimate: np.ndarray) -> float:
        """The DA error after the model's warm-up."""
        warm_up = load_model(self.path).model.recipe.warm_up
        truth = self.record.values[:, len(self.record.observed) :]
        return nrmse(truth[warm_up:], estimate[warm_up:])


def _error_and_memory(case: _Case) -> dict[str, float]:
    torch.set_num_threads(1)
    estimator, record = case.prepared(), case.record
    estimator(replace(record, times=record.times[:12], values=record.values[:12]))  # Compiles.
    before = peak_mb()
    estimate = estimator(record)
    memory = {"memory_mb": peak_mb() - before, "peak_mb": peak_mb()}
    return {"da": case.error(estimate)} | memory


def _run_once(case: _Case) -> dict[str, float]:
    """CGKN runs in a new process, so that the peak memory is this run's alone."""
    if case.system is not None:
        estimate = case.prepared()(case.record)
        return {"da": case.error(estimate)}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_error_and_memory, (case,))


def _cases(models: Mapping[str, Path], tests: Mapping[str, Record]) -> Iterator[_Case]:
    for name, system in (("psbse_x", psbse()), ("lorenz96", lorenz96())):
        yield from (_Case(name, method, models[name], tests[name]) for method in METHODS)
        yield _Case(name, "enkbf", models[name], tests[name], system)

    gappy = _with_rows_missing(tests["psbse_x"])
    yield _Case("psbse_x_fifth_missing", "cgkn", models["psbse_x"], gappy)
    for times in (10, 100):
        longer = _fresh(psbse(), times * len(tests["psbse_x"].values), slice(1))
        yield _Case(f"psbse_x_{times}_times_longer", "cgkn", models["psbse_x"], longer)
    # A dense covariance could not hold the largest ring.
    banded = load_model(models["lorenz96"]).model.recipe.reach
    for size in (40, 400, 4000) if banded else (40, 400):
        ring = _fresh(lorenz96(size), RING_ROWS, slice(None, None, 2))
        yield _Case(f"lorenz96_ring_{size}", "cgkn", models["lorenz96"], ring)


def run_scaling(models: Mapping[str, Path], tests: Mapping[str, Record]) -> pd.DataFrame:
    """`models` and `tests` are those of psbse_x and lorenz96."""
    torch.set_num_threads(1)
    cases = list(_cases(models, tests))
    results = []
    with progress_bar("errors and memory", len(cases), True, unit="case") as bar:
        for case in cases:
            results.append(_run_once(case))
            bar.update()
    runs = {i: partial(case.prepared(), case.record) for i, case in enumerate(cases)}
    times = best_times(runs, time.process_time).values()
    return pd.DataFrame(
        {"case": case.name, "method": case.method, "rows": len(case.record.values)}
        | {"seconds": seconds}
        | result
        for case, seconds, result in zip(cases, times, results, strict=True)
    )
