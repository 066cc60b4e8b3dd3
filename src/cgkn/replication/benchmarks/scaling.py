"""What CGKN's assimilation costs: against the EnKBF, on a longer series, and on a larger ring."""

import multiprocessing
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from cgkn.inference.assimilation import assimilate
from cgkn.io.record import Record, select
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.build import on_ring
from cgkn.models.file import load_model
from cgkn.replication.benchmarks.meters import peak_mb, timed
from cgkn.replication.truth.evaluate import run_enkbf
from cgkn.scoring.metrics import nrmse
from cgkn.scoring.protocol import da_part
from cgkn.systems.lorenz96 import lorenz96
from cgkn.systems.psbse import psbse
from cgkn.systems.sde import SDE

MEMBERS, SPIN_UP, RING_ROWS, FRESH_SEED = 100, 2000, 1000, 1


def _fresh(system: SDE, rows: int, observed: tuple[str, ...]) -> Record:
    values = system.simulate(SPIN_UP + rows, FRESH_SEED)[SPIN_UP:]
    return select(pd.DataFrame(values, columns=system.names), observed)


def _measure(path: Path, record: Record, band: str | None) -> dict[str, float]:
    """Runs in a new process, so that the rise in peak memory is this run's alone."""
    torch.set_num_threads(1)
    model = load_model(path).model
    assert isinstance(model, ConditionalGaussianModel)
    if model.layout.ring:
        model = on_ring(model, record.observed, record.hidden)
    m, warm_up = model.observed, model.recipe.warm_up
    assimilate(model, record.values[:3, :m], band=band)
    before = peak_mb()
    seconds, estimate = timed(lambda: assimilate(model, record.values[:, :m], band=band))
    memory = peak_mb() - before
    error = nrmse(*(da_part(values, m, warm_up) for values in (record.values, estimate.mean)))
    return {"seconds": seconds, "da": error, "memory_mb": memory}


def _cases(models: Mapping[str, Path], tests: Mapping[str, Record]) -> Iterator[dict[str, Any]]:
    def cgkn(
        case: str, experiment: str, record: Record, band: str | None = "calibrated"
    ) -> dict[str, Any]:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            measured = pool.apply(_measure, (models[experiment], record, band))
        method = "cgkn" if band else "cgkn_mean_only"
        return {"case": case, "method": method, "rows": len(record.values)} | measured

    for experiment, system in (("psbse_x", psbse()), ("lorenz96", lorenz96())):
        test, warm_up = tests[experiment], load_model(models[experiment]).model.recipe.warm_up
        yield cgkn(experiment, experiment, test)
        yield cgkn(experiment, experiment, test, None)
        seconds, (mean, _) = timed(partial(run_enkbf, system, test, MEMBERS, 0))
        error = nrmse(da_part(test.values, len(test.observed), warm_up), mean[warm_up:])
        yield {
            "case": experiment,
            "method": "enkbf",
            "rows": len(mean),
            "seconds": seconds,
            "da": error,
        }

    rows = len(tests["psbse_x"].values)
    for times in (10, 100):
        yield cgkn(
            f"psbse_x_{times}_times_longer", "psbse_x", _fresh(psbse(), times * rows, ("x",))
        )
    for size in (40, 400):
        system = lorenz96(size)
        yield cgkn(
            f"lorenz96_ring_{size}", "lorenz96", _fresh(system, RING_ROWS, system.names[::2])
        )


def run_scaling(models: Mapping[str, Path], tests: Mapping[str, Record]) -> pd.DataFrame:
    """`models` and `tests` are those of psbse_x and lorenz96."""
    return pd.DataFrame(_cases(models, tests))
