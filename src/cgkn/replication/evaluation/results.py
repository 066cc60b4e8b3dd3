"""The evaluation of one model on one experiment leaves its scores, and series to draw."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.io.grids.netcdf import write_netcdf
from cgkn.io.record import Record
from cgkn.models.base import Spec
from cgkn.replication.evaluation.draws import DRAWS
from cgkn.replication.result_files import write_results
from cgkn.scoring.metrics import Score, correlation, correlation_score, nrmse
from cgkn.scoring.protocol import ScoringSet

CELLS_SHOWN = 16


def longest_first(records: Sequence[Record]) -> list[Record]:
    """All the runs of a test set are scored, and the first of these is shown."""
    return sorted(records, key=lambda record: -len(record.times))


class Shown(NamedTuple):
    """The variables of a test set whose series are kept for figures: of a field, a few cells."""

    scoring: ScoringSet
    times: pd.Index
    observed: tuple[str, ...]
    hidden: tuple[str, ...]

    @classmethod
    def of(cls, test: Record, spec: Spec) -> "Shown":
        scoring = ScoringSet(spec, [test.values], CELLS_SHOWN)
        hidden = test.hidden
        return cls(scoring, test.times, test.observed, tuple(hidden[i] for i in scoring.cells))


@dataclass
class Evaluation:
    """`extras` holds, by metric, any further columns of the scores, such as a note."""

    scores: dict[str, Score]
    extras: dict[str, dict[str, Any]] = field(default_factory=dict)
    series: xr.Dataset = field(default_factory=xr.Dataset)

    def add_assimilation(self, test: Shown, **hidden_series: np.ndarray) -> None:
        """Keep arrays (T, hidden), and say so if the filter's `mean` ends in NaN."""
        self.series.coords.update({"hidden": list(test.hidden)})
        for name, values in hidden_series.items():
            with np.errstate(over="ignore"):
                self.series[name] = ("row", "hidden"), values.astype(np.float32)
        diverged = np.isnan(hidden_series["mean"]).any(1)
        if diverged.any():
            time = test.times[diverged.argmax()]
            note = "diverged at t = " + format(time, ".6g" if isinstance(time, float) else "")
            self.extras.setdefault("da", {})["note"] = self.series.attrs["note"] = note

    def add_leads(
        self,
        test: Shown,
        leads: Mapping[str, Any] | None,
        paths: Callable[[np.ndarray, int, int], np.ndarray],
    ) -> None:
        """Forecast from every `spacing`-th of the `rows`, at `count` leads `every` rows apart.

        `paths(rows, count, every)` gives (rows, 1 + count, variables). If `variable` names
        one, its correlation at the last lead becomes a score. Empty `leads` cover two
        horizons from the whole record, and None keeps nothing. A record that ends before
        the `rows` is used whole.
        """
        if leads is None:
            return
        values = test.scoring.truths[0]
        names = test.observed + test.hidden
        length = len(test.times)
        count = min(2 * test.scoring.spec.recipe.scoring.horizon, length // 2)
        leads = leads or {
            "rows": [0, length],
            "spacing": 1 + length // 2000,
            "every": 1,
            "count": count,
        }
        offsets = leads["every"] * np.arange(leads["count"] + 1)
        first, stop = leads["rows"]
        if first >= length - offsets[-1]:
            first, stop = 0, length
        starts = np.arange(first, min(stop, length - offsets[-1]), leads["spacing"])
        starts = starts[~np.isnan(test.scoring.runs[0][starts]).any(1)]
        truth = values[starts[:, None] + offsets]
        with np.errstate(all="ignore"):
            forecast = paths(starts, leads["count"], leads["every"])
            coordinates = {"start": starts, "lead": offsets, "variable": list(names)}
            self.series.coords.update(coordinates)
            self.series["forecast"] = tuple(coordinates), forecast.astype(np.float32)
            for name, measure in (("nrmse", nrmse), ("correlation", correlation)):
                skill = np.empty(truth.shape[1:])
                for lead, i in np.ndindex(skill.shape):
                    skill[lead, i] = measure(truth[:, lead, [i]], forecast[:, lead, [i]])
                self.series[name] = ("lead", "variable"), skill
            if "variable" in leads:
                i = names.index(leads["variable"])
                self.scores["lead_correlation"] = correlation_score(
                    truth[:, -1, i], forecast[:, -1, i]
                )

    def rows(self, experiment: str, model: str) -> pd.DataFrame:
        labels = {"experiment": experiment, "model": model}
        return pd.DataFrame(
            labels
            | {"metric": metric, "value": score.value, "low": score.low, "high": score.high}
            | self.extras.get(metric, {})
            for metric, score in self.scores.items()
        )


def write_evaluations(
    evaluations: Mapping[str, Evaluation],
    experiment: str,
    preset: str,
    scores: str | os.PathLike[str],
    series: str | os.PathLike[str],
) -> None:
    """Write the scores of all the named evaluations, and the series and draws of the first."""
    rows = pd.concat(
        [evaluation.rows(experiment, model) for model, evaluation in evaluations.items()]
    )
    write_results(rows.assign(preset=preset), scores)
    model, first = next(iter(evaluations.items()))
    draws = {
        DRAWS + metric: ("draw", score.draws)
        for metric, score in first.scores.items()
        if score.draws is not None
    }
    labels = {"preset": preset, "experiment": experiment, "model": model}
    write_netcdf(first.series.assign(draws).assign_attrs(labels), series)
