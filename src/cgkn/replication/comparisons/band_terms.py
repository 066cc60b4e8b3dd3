"""An ablation shows what each term of the band is worth.

No test row is used: a model is fitted to the early part of a case's training rows, and calibrated
with each term left out in turn. Its bands are then scored on the rest of those rows.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.calibration.band import Calibration, band
from cgkn.calibration.denial import Experiment, Fold, run_experiments
from cgkn.calibration.fitting import column_kinds, fit_calibration
from cgkn.calibration.outputs import Outputs
from cgkn.filters.assimilation import assimilate
from cgkn.io.record import Record
from cgkn.models.base import StochasticModel
from cgkn.replication.comparisons.guards import SCORED_SHARE, WHOLE
from cgkn.replication.comparisons.interface import Case
from cgkn.replication.paper.tables import Table
from cgkn.training.candidates import train_candidate
from cgkn.training.descent.trainer import Options
from cgkn.training.finishing import learn_from_all_rows
from cgkn.training.folds import cross_validate
from cgkn.training.method import Method
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.modal import MODAL

TERMS = ("own variance", "innovation", "gap", "outage")
SITUATIONS = ("filter", "smoother", "forecast", "denied", "dead sensor")
MISSED = 0.05


def _situations(fold: Fold) -> Iterator[tuple[str, Experiment]]:
    for one in run_experiments([fold]):
        yield "denied" if one.denied else one.estimate.use, one
    observations, rows = (
        fold.model.spec.observations_of(fold.whole),
        np.arange(fold.lead_in, len(fold.seen)),
    )
    for sensor in range(fold.model.spec.watched):
        estimate = assimilate(fold.model, observations.without(observations.sensors == sensor))
        yield "dead sensor", Experiment(0, rows, estimate.at(rows), denied=True)


def _scores(
    fold: Fold,
    situations: Sequence[tuple[str, Experiment]],
    outputs: Outputs,
    calibration: Calibration,
) -> pd.DataFrame:
    """The interval score is the band's width, plus 2 / 0.05 times any distance beyond it."""
    spec, parts = outputs.spec, []
    truth = np.asarray(fold.whole[:, spec.given :], float)
    deviations = pd.DataFrame(truth).std().replace(0, np.nan).to_numpy()
    for situation, one in situations:
        estimate = one.estimate.with_correction(calibration.smoother_share)
        errors = np.abs(outputs.mean(estimate)[:, outputs.observed :] - truth[one.rows])
        half_width = 2 * band(estimate, outputs, calibration)[:, outputs.observed :]
        beyond = (errors - half_width).clip(min=0)
        score = 2 * (half_width + beyond / MISSED) / deviations
        known = ~np.isnan(score)
        parts.append([situation, score[known].sum(), (beyond[known] == 0).sum(), known.sum()])
    sums = (
        pd.DataFrame(parts, columns=["situation", "interval_score", "coverage", "count"])
        .groupby("situation")
        .sum()
    )
    return sums.div(sums.pop("count"), axis=0).reset_index()


def _ablated(
    method: Method, record: Record, warm_up: int, seed: int, settings: dict[str, Any]
) -> Iterator[pd.DataFrame]:
    cut = round(len(record.times) * (1 - SCORED_SHARE))
    early = replace(record, times=record.times[:cut], values=record.values[:cut])
    candidate = train_candidate(method, partial(method.pose, [early], settings), Options(seed))
    final, problem = learn_from_all_rows(candidate)
    model, later = cast(StochasticModel, final), record.values[cut:]
    folds = cross_validate(method, candidate.problem, candidate.trained, candidate.trainer)
    scored, outputs = (
        Fold(model, model.spec.reduced(later), later, warm_up, 0),
        Outputs.of(model.spec),
    )
    situations, kinds = [*_situations(scored)], column_kinds(model.spec, problem.sizes)
    calibrate = partial(fit_calibration, model, problem.runs, folds, kinds, None)
    if (whole := calibrate()) is None:
        return
    constants = model.spec.constants
    never = constants._replace(band=constants.band._replace(silence_horizons=1e30))
    variants = {WHOLE: (outputs, whole)} | {
        term: (outputs, calibrate([term]) or whole) for term in TERMS
    }
    variants["sensor's impact"] = Outputs.of(replace(model.spec, constants=never)), whole
    variants["smoother's share"] = outputs, replace(whole, smoother_share=np.ones(model.hidden))
    for name, variant in variants.items():
        yield _scores(scored, situations, *variant).assign(left_out=name)


def ablate_band(
    name: str, train: xr.Dataset, warm_up: int, most_rows: int, seed: int, **settings: Any
) -> pd.DataFrame:
    """Give a row for each method, variant and situation, on the first `most_rows` of a case."""
    record = Case(name, train.isel(time=slice(most_rows))).record
    methods = [ANCHORED, MODAL] if record.observed else [MODAL]
    return pd.concat(
        part.assign(case=name, method=method.name, seed=seed)
        for method in methods
        for part in _ablated(method, record, warm_up, seed, settings)
    )


def band_terms_table(results: pd.DataFrame) -> Table:
    """Show how leaving out each part changes the interval score: on average, and at worst."""
    scores = results.pivot_table(
        "interval_score", ["left_out"], ["situation", "case", "method", "seed"], sort=False
    )
    changes = (scores / scores.loc[WHOLE] - 1).drop(WHOLE)
    shown = [name for name in SITUATIONS if name in changes]
    rows = [
        [str(variant), *(f"{row[name].mean():+.1%} ({row[name].max():+.0%})" for name in shown)]
        for variant, row in changes.iterrows()
    ]
    return Table(["Left out", *map(str.capitalize, shown)], rows, [])
