"""This times assimilation: against two EnKBFs, with gaps, smoothed, and at larger sizes."""

import multiprocessing
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from cgkn.calibration.band import band
from cgkn.calibration.outputs import Outputs
from cgkn.devices import cpu_threads
from cgkn.filters.assimilation import assimilate
from cgkn.io.record import Record, Schema
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.build import on_ring
from cgkn.progress import progress_bar
from cgkn.recipe import Recipe
from cgkn.replication.benchmarks.dnn_enkbf import dnn_enkbf, noise_levels
from cgkn.replication.benchmarks.meters import best_times, peak_mb
from cgkn.replication.paper.truth.evaluate import true_enkbf
from cgkn.scoring.metrics import nrmse
from cgkn.storage.model_file import load_model
from cgkn.systems.lorenz96 import lorenz96
from cgkn.systems.sde import SDE
from cgkn.training.holding import longest_interval

MEMBERS, SPIN_UP, RING_ROWS, FRESH_SEED, MISSING_SHARE = 100, 2000, 1000, 1, 0.2
METHODS: dict[str, dict[str, Any]] = {
    "cgkn": {},
    "cgkn_exact": {"exact": True},
    "cgkn_mean_only": {"band": False},
    "cgkn_smoother": {"smooth": True},
}
# From a record and the rows for which the gain is held, the mean and the spread.
_Ensemble = Callable[[Record, int], tuple[np.ndarray, np.ndarray]]


class Estimator(NamedTuple):
    """A filter that steps its covariance, or renews its gain, in `every` so many rows."""

    estimate: Callable[[Record], np.ndarray]
    every: int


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


class Experiment(NamedTuple):
    """A true system, its records, and the files of the CGKN and the DNN trained on it."""

    system: SDE
    train: Record
    test: Record
    cgkn: Path
    dnn: Path


class _Case(NamedTuple):
    """A method, and a record to assimilate. `prepare` gives the map from that to the estimate."""

    name: str
    method: str
    record: Record
    warm_up: int
    prepare: Callable[[], Estimator]

    def error(self, estimate: np.ndarray) -> float:
        truth = self.record.values[:, len(self.record.observed) :]
        return nrmse(truth[self.warm_up :], estimate[self.warm_up :])


def _with_cgkn(path: Path, schema: Schema, options: Mapping[str, Any]) -> Estimator:
    model = load_model(path).model
    assert isinstance(model, ConditionalGaussianModel)
    if model.layout.ring:
        model = on_ring(model, schema.columns(schema.observed), schema.columns(schema.hidden))
    m, outputs = model.observed, Outputs.of(model.spec)
    options = dict(options)
    if options.pop("exact", False) or options.get("smooth"):
        model.change_settings(covariance_every=1)

    def estimate(record: Record) -> np.ndarray:
        found = assimilate(model, record.values[:, :m], **options)
        if found.statistics is not None:
            band(
                found, outputs.at(slice(m, None)), model.calibration
            )  # The band is part of the cost.
        return found.mean[:, m:]

    return Estimator(estimate, model.covariance_every)


def _with_gain_held(ensemble: _Ensemble, train: Record, recipe: Recipe) -> Estimator:
    """An ensemble filter holds its gain for as long as CGKN's rule allows, on the same rows."""
    rows = slice(-round(recipe.selection.validation * len(train.values)) or None, None)
    held_out = replace(train, times=train.times[rows], values=train.values[rows])

    def estimate(interval: int) -> tuple[np.ndarray, np.ndarray]:
        mean, std = ensemble(held_out, interval)
        return mean[recipe.scoring.warm_up :], std[recipe.scoring.warm_up :]

    every = longest_interval(
        held_out.values[recipe.scoring.warm_up :, len(train.observed) :], estimate
    )
    return Estimator(lambda record: ensemble(record, every)[0], every)


def _with_true_model(system: SDE, train: Record, recipe: Recipe) -> Estimator:
    def ensemble(record: Record, every: int) -> tuple[np.ndarray, np.ndarray]:
        return true_enkbf(system, record, MEMBERS, every=every)

    return _with_gain_held(ensemble, train, recipe)


def _with_dnn(path: Path, train: Record, recipe: Recipe) -> Estimator:
    model = load_model(path).model
    sigma = noise_levels(model, train.values)

    def ensemble(record: Record, every: int) -> tuple[np.ndarray, np.ndarray]:
        return dnn_enkbf(model, sigma, record.values[:, : model.observed], MEMBERS, every)

    return _with_gain_held(ensemble, train, recipe)


def _error_and_memory(case: _Case) -> dict[str, float]:
    torch.set_num_threads(1)
    estimator, record = case.prepare().estimate, case.record
    estimator(replace(record, times=record.times[:12], values=record.values[:12]))  # Compiles.
    before = peak_mb()
    estimate = estimator(record)
    memory = {"memory_mb": peak_mb() - before, "peak_mb": peak_mb()}
    return {"da": case.error(estimate)} | memory


def _run_once(case: _Case) -> dict[str, float]:
    """CGKN runs in a new process, so that the peak memory is this run's alone."""
    if case.method not in METHODS:
        return {"da": case.error(case.prepare().estimate(case.record))}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_error_and_memory, (case,))


def _cgkn_case(name: str, record: Record, path: Path, method: str = "cgkn") -> _Case:
    warm_up = load_model(path).model.recipe.scoring.warm_up
    prepare = partial(_with_cgkn, path, record.schema, METHODS[method])
    return _Case(name, method, record, warm_up, prepare)


def race(name: str, experiment: Experiment) -> Iterator[_Case]:
    """CGKN in each of its uses, and the EnKBF with the true and the learned model."""
    system, train, test, cgkn, dnn = experiment
    ours = [_cgkn_case(name, test, cgkn, method) for method in METHODS]
    yield from ours
    recipe = load_model(cgkn).model.recipe
    yield ours[0]._replace(method="enkbf", prepare=partial(_with_true_model, system, train, recipe))
    yield ours[0]._replace(method="dnn_enkbf", prepare=partial(_with_dnn, dnn, train, recipe))


def growth(psbse_x: Experiment, ring: Experiment) -> Iterator[_Case]:
    """CGKN with gaps, on longer records and on larger rings."""
    yield _cgkn_case("psbse_x_fifth_missing", _with_rows_missing(psbse_x.test), psbse_x.cgkn)
    for times in (10, 100):
        longer = _fresh(psbse_x.system, times * len(psbse_x.test.values), slice(1))
        yield _cgkn_case(f"psbse_x_{times}_times_longer", longer, psbse_x.cgkn)
    # A dense covariance could not hold the largest ring.
    banded = load_model(ring.cgkn).model.recipe.filter.localisation_radius
    for size in (40, 400, 4000) if banded else (40, 400):
        larger = _fresh(lorenz96(size), RING_ROWS, slice(None, None, 2))
        yield _cgkn_case(f"lorenz96_ring_{size}", larger, ring.cgkn)


def measure(cases: Sequence[_Case]) -> pd.DataFrame:
    """A row for each case, with its time on one thread, its DA error, and CGKN's memory."""
    results = []
    with cpu_threads(1):
        with progress_bar("errors and memory", len(cases), True, unit="case") as bar:
            for case in cases:
                results.append(_run_once(case))
                bar.update()
        filters = [case.prepare() for case in cases]
        runs = {i: partial(filters[i].estimate, case.record) for i, case in enumerate(cases)}
        times = best_times(runs, time.process_time).values()
    return pd.DataFrame(
        {"case": case.name, "method": case.method, "rows": len(case.record.values)}
        | {"every": used.every, "seconds": seconds}
        | result
        for case, used, seconds, result in zip(cases, filters, times, results, strict=True)
    )


def run_scaling(psbse_x: Experiment, ring: Experiment) -> pd.DataFrame:
    return measure([*race("psbse_x", psbse_x), *race("lorenz96", ring), *growth(psbse_x, ring)])
