"""Every method of the comparison is given a case, and one loop scores them all."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import xarray as xr

from cgkn.io.reading import read_series
from cgkn.io.record import Record, as_list, choose_schema, stack, to_record
from cgkn.io.times.cycles import cycle_columns
from cgkn.replication.benchmarks.meters import core_seconds
from cgkn.replication.comparisons.gappy_cases import classes_of_cell
from cgkn.replication.evaluation.datasets import as_read
from cgkn.scoring.metrics import (
    Score,
    band_scores,
    coverage,
    mean_score,
    nrmse_score,
    pooled_score,
    varying,
)
from cgkn.training.linear.cycles import useful_cycles

Row = dict[str, Any]
FIRST_RUN_ROWS = 300


class Band(NamedTuple):
    """An estimate of the hidden columns (T, ·), which may stop before the observations do."""

    mean: np.ndarray
    std: np.ndarray | None = None


class Case:
    """All that a method may learn from: the training part, and the roles of its variables.

    Without `observed` variables, the readings are of the first hidden field, with an `error`, and
    each part holds them as the variable `readings`. `source` has what only the true equations'
    filter may know. Of all the columns, those that vary are `used`.
    """

    def __init__(self, name: str, train: xr.Dataset, source: xr.Dataset | None = None) -> None:
        self.name = name
        self.train = train
        self.source = source
        self.observed = as_list(train.attrs["observed"] or None)
        self.error = float(train.attrs.get("noise", 0))
        self.smooth = bool(train.attrs.get("smooth", 0))
        self.hidden = as_list(train.attrs["hidden"])
        self.fields = [name for name in self.hidden if train[name].ndim > 1]
        self.periodic = as_list(train.attrs.get("periodic"))
        self.bounds = train.attrs.get("bounds")
        self.scores_gaps = str(train.attrs.get("score")).startswith("hidden")
        self.m = len(self.observed)
        self.used = varying(self._all_columns(train, ""))
        self.known = self.values(train)

    def _all_columns(self, data: xr.Dataset, suffix: str) -> np.ndarray:
        names = {name + suffix: name for name in self.observed + self.hidden}
        series = read_series(as_read(data[[*names]].rename(names)))
        schema = choose_schema(series, self.observed or None, self.hidden, self.fields)
        return stack(schema, series.columns(self.fields), series.times)

    def values(self, data: xr.Dataset, suffix: str = "") -> np.ndarray:
        """The columns (T, observed then hidden) of the variables whose names have that suffix."""
        return self._all_columns(data, suffix)[:, self.used]

    @cached_property
    def record(self) -> Record:
        series = read_series(as_read(self.train[self.observed + self.hidden]))
        schema = choose_schema(series, self.observed or None, self.hidden, self.fields)
        return to_record(series, schema)

    @cached_property
    def cycles(self) -> tuple[str, ...]:
        """`cgkn.fit` takes these up, so the peers get them too."""
        return useful_cycles([self.record])

    def clock(self, data: xr.Dataset) -> np.ndarray:
        """The columns of the `cycles`, (T, ·)."""
        return cycle_columns(
            read_series(as_read(data[[(self.observed or self.hidden)[0]]])).times, self.cycles
        )

    def observations(self, test: xr.Dataset) -> xr.Dataset:
        """All that a method gets of a test part."""
        return (
            test[self.observed]
            if self.observed
            else test[["readings"]].rename(readings=self.hidden[0])
        )

    def signals(self, observations: xr.Dataset) -> np.ndarray:
        """The observed columns (T, m) or, with none, the field's own, with NaN where unseen."""
        if not self.observed:
            unseen = np.nan * observations[self.hidden[0]]
            return self.values(observations.assign(dict.fromkeys(self.hidden[1:], unseen)))
        return np.column_stack([observations[name].values for name in self.observed])


class Method(ABC):
    """It is made from a `Case`, a seed and its settings, and learns from all the training rows.

    `first_run` has settings for a first small run, which keeps any compiling out of the times.
    """

    first_run: ClassVar[Row | None] = None

    @abstractmethod
    def __init__(self, case: Case, seed: int, **settings: Any) -> None: ...

    @abstractmethod
    def assimilate(self, observations: xr.Dataset) -> Band:
        """A row's estimate uses only the observations up to it, unless the case is `smooth`."""

    def further_results(self, test: xr.Dataset) -> Row:
        return {}


def _error(case: Case, truth: np.ndarray, mean: np.ndarray) -> Score:
    match case.train.attrs.get("score"):
        case "mean_rms":
            each_row = np.sqrt(np.mean((mean - truth) ** 2, 1, keepdims=True))
            return mean_score(lambda errors: errors, each_row)
        case "hidden_rmse":
            square = mean_score(np.square, truth - mean)
            return Score(square.value**0.5, square.low**0.5, square.high**0.5)
        case "hidden_mae":
            return mean_score(np.abs, truth - mean)
        case "pooled":
            return pooled_score(truth, mean, len(case.hidden))
    return nrmse_score(truth, mean)


def _by_class(case: Case, test: xr.Dataset, truth: np.ndarray, estimate: Band) -> Row:
    """Give the RMS error and the coverage in each class of cell."""
    row = {}
    for name, chosen in classes_of_cell(test["readings"].isnull().values).items():
        own = np.where(chosen.reshape(len(chosen), -1)[:, case.used], truth, np.nan)
        row[name] = np.nanmean((own - estimate.mean) ** 2) ** 0.5
        if estimate.std is not None:
            row[f"{name}_coverage"] = coverage(own, estimate.mean, estimate.std).value
    return row


def compare(
    kind: type[Method],
    case: Case,
    test: xr.Dataset,
    warm_up: int,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
) -> tuple[Row, Method]:
    """Train a method, and score it. It begins at the first test row, and counts after `warm_up`."""
    settings = dict(settings or {})
    observations = case.observations(test)
    if kind.first_run is not None:
        early = {"time": slice(FIRST_RUN_ROWS)}
        small = Case(case.name, case.train.isel(early), case.source)
        kind(small, seed, **settings | kind.first_run).assimilate(observations.isel(early))
    seconds, method = core_seconds(lambda: kind(case, seed, **settings))
    da_seconds, (mean, std) = core_seconds(lambda: method.assimilate(observations))

    counted = slice(warm_up, len(mean))
    truth = case.values(test)[counted, case.m :]
    row: Row = {}
    if case.scores_gaps:
        row = _by_class(case, test, case.values(test), Band(mean, std))
        truth = np.where(np.isnan(case.signals(observations)[counted]), truth, np.nan)
    error = _error(case, truth, mean[counted])
    row |= {"da": error.value, "low": error.low, "high": error.high, "rows": len(truth)}
    row |= {"seconds": seconds, "da_seconds": da_seconds}
    if std is not None:
        band = band_scores(truth, mean[counted], std[counted])
        row |= {metric: score.value for metric, score in band.items()}
    if case.scores_gaps:
        row.pop("crps", None)  # A cell's few hidden values give it no scale.
    return row | method.further_results(test), method
