"""The methods of the comparison, by name."""

from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.fitting import fit
from cgkn.replication.comparisons.ensembles import LearnedEnsemble, TrueEnsemble
from cgkn.replication.comparisons.gap_filling import Dineof, Interpolation, Neighbours
from cgkn.replication.comparisons.interface import Band, Case, Method, Row
from cgkn.replication.comparisons.lstm import LSTM
from cgkn.replication.evaluation.datasets import as_read
from cgkn.training.linear.ridge import fit_lagged_ridge


class Ours(Method):
    """`cgkn.fit`, whose `settings` are only the device, except in the quick preset."""

    first_run = {"steps": 2, "progress": False}

    def __init__(self, case: Case, seed: int, **settings: Any) -> None:
        self.case = case
        roles: Row = {
            "observed": case.observed or None,
            "hidden": case.hidden,
            "fields": case.fields,
        }
        if case.periodic:
            roles["periodic"] = case.periodic
        if case.bounds is not None:
            roles["bounds"] = dict.fromkeys(case.hidden, tuple(case.bounds))
        self.model = fit(
            as_read(case.train[case.observed + case.hidden]), **roles, seed=seed, **settings
        )

    def assimilate(self, observations: xr.Dataset) -> Band:
        error = None if self.case.observed else self.case.error or None
        result = self.model.assimilate(as_read(observations), error=error, smooth=self.case.smooth)
        mean, std = (self.case.values(result, suffix)[:, self.case.m :] for suffix in ("", "_std"))
        return Band(mean, std)

    def further_results(self, test: xr.Dataset) -> Row:
        variables = self.case.observed + self.case.hidden
        forecasts = self.model.score(as_read(test[variables]))["forecast"]
        report = self.model.report
        skill = {"forecast": forecasts["cgkn"], "linear_forecast": forecasts.get("linear")}
        return skill | {"fitted_by": report.method, "networks_kept": report.networks_kept}


class PaperRing(Method):
    """This is the paper's own local form, with its closed-form filter. Every site's reading is an
    observed variable, so it learns from the training part's readings too."""

    first_run = {"steps": 2, "pretrain_steps": 2, "progress": False}

    def __init__(self, case: Case, seed: int, **settings: Any) -> None:
        self.case = case
        data = as_read(case.train[["readings", *case.hidden]])
        self.model = fit(data, "readings_*", layout="ring", seed=seed, device="cpu", **settings)

    def assimilate(self, observations: xr.Dataset) -> Band:
        result = self.model.assimilate(
            as_read(observations.rename({self.case.hidden[0]: "readings"}))
        )
        columns = ([result[name + end] for name in self.model.hidden] for end in ("", "_std"))
        return Band(*map(np.column_stack, columns))


class Ridge(Method):
    """A regression on lagged observations."""

    def __init__(self, case: Case, seed: int) -> None:
        self.case = case
        given = np.hstack([case.known[:, : case.m], case.clock(case.train)])
        values = np.hstack([given, case.known[:, case.m :]])
        self.ridge = fit_lagged_ridge([values], given.shape[1], clock=given.shape[1] - case.m)

    def assimilate(self, observations: xr.Dataset) -> Band:
        given = np.hstack([self.case.signals(observations), self.case.clock(observations)])
        return Band(self.ridge.estimate(given))


METHODS: dict[str, type[Method]] = {
    "cgkn": Ours,
    "ridge": Ridge,
    "lstm": LSTM,
    "learned_enkf": LearnedEnsemble,
    "paper_ring": PaperRing,
    "interpolation": Interpolation,
    "neighbours": Neighbours,
    "dineof": Dineof,
    "true": TrueEnsemble,
}
