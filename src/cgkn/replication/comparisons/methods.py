"""Fitting and scoring each method on one case."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.fitting import fit
from cgkn.io.reading import read_series
from cgkn.io.record import as_list, choose_schema, stack
from cgkn.replication.benchmarks.meters import core_seconds
from cgkn.replication.comparisons.ensembles import true_filter
from cgkn.replication.comparisons.lstm import fit_lstm
from cgkn.replication.experiment import as_read
from cgkn.scoring.metrics import coverage, mean_score, nrmse_score, varying
from cgkn.training.ridge import fit_lagged_ridge

Row = dict[str, Any]
_WARM_UP_ROWS = 300


class Comparison:
    """One case. Every method begins at the first test row, and is scored after the warm-up."""

    def __init__(self, name: str, train: xr.Dataset, test: xr.Dataset, warm_up: int) -> None:
        self.name, self.train, self.test, self.warm_up = name, train, test, warm_up
        self.observed, self.hidden = (as_list(train.attrs[role]) for role in ("observed", "hidden"))
        self.fields = [name for name in self.hidden if train[name].ndim > 1]
        self.m = len(self.observed)
        self._used = varying(self._values(train))
        self.known, self.unknown = (self._values(part)[:, self._used] for part in (train, test))

    def _values(self, data: xr.Dataset, suffix: str = "") -> np.ndarray:
        """The columns (T, observed then hidden) of the variables whose names have that suffix."""
        names = {name + suffix: name for name in self.observed + self.hidden}
        series = read_series(as_read(data[[*names]].rename(names)))
        schema = choose_schema(series, self.observed, self.hidden, self.fields)
        return stack(schema, series.columns(self.fields), series.times)

    def _scores(self, mean: np.ndarray, std: np.ndarray | None = None) -> Row:
        """Of an estimate of the hidden columns, which may stop before the test set does."""
        truth, mean = self.unknown[self.warm_up : len(mean), self.m :], mean[self.warm_up :]
        if self.name == "lorenz63_dapper":
            each_row = np.sqrt(np.mean((mean - truth) ** 2, 1, keepdims=True))
            score = mean_score(lambda errors: errors, each_row)
        else:
            score = nrmse_score(truth, mean)
        row = {"da": score.value, "low": score.low, "high": score.high, "rows": len(truth)}
        return (
            row
            if std is None
            else row | {"coverage": coverage(truth, mean, std[self.warm_up :]).value}
        )

    def cgkn(self, settings: Mapping[str, Any], device: str, path: Path) -> Row:
        """`settings` are empty but in the quick preset. The model is saved at `path`."""
        roles: Row = {"observed": self.observed, "hidden": self.hidden, "fields": self.fields}
        # A first small fit keeps any compiling out of the time.
        early = as_read(self.train.isel(time=slice(_WARM_UP_ROWS)))
        fit(early, **roles, steps=2, residual_steps=1, device=device, progress=False)
        seconds, model = core_seconds(
            lambda: fit(as_read(self.train), **roles, device=device, **settings)
        )
        model.save(path)
        result = model.assimilate(as_read(self.test[self.observed]))
        mean, std = (self._values(result, end)[:, self._used][:, self.m :] for end in ("", "_std"))
        forecasts = model.score(as_read(self.test))["forecast"]
        skill = {"forecast": forecasts["cgkn"], "linear_forecast": forecasts.get("linear")}
        return self._scores(mean, std) | {"seconds": seconds} | skill

    def ridge(self) -> Row:
        seconds, ridge = core_seconds(lambda: fit_lagged_ridge([self.known], self.m))
        return self._scores(ridge.estimate(self.unknown[:, : self.m])) | {"seconds": seconds}

    def lstm(self, steps: int) -> Row:
        seconds, estimate = core_seconds(lambda: fit_lstm(self.known, self.m, steps, seed=0))
        return self._scores(estimate(self.unknown[:, : self.m])) | {"seconds": seconds}

    def true(self, source: xr.Dataset, members: int, enso_years: int) -> Row:
        observations = self.unknown[:, : self.m]
        return self._scores(
            *true_filter(self.name, self.known, observations, source, members, enso_years)
        )
