"""The evaluations are gathered into one row for each experiment, model and metric."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.paper.published import MODELS, PUBLISHED
from cgkn.scoring.metrics import interval

KEY = ["experiment", "model", "metric"]
COLUMNS = [*KEY, "value", "paper", "low", "high", "seeds", "spread", "minimum", "maximum", "note"]
COLUMNS += ["preset", "format_version", "median"]


def read_scores(path: str | os.PathLike[str]) -> pd.DataFrame:
    # The model called "true" must stay a name.
    scores = pd.read_csv(path, dtype=dict.fromkeys([*KEY, "note"], str))
    scores = scores.reindex(columns=[*COLUMNS, *scores.columns.difference(COLUMNS)])
    return scores.fillna({"median": scores["value"]})  # Older files, and single runs, have none.


def gather_scores(paths: Iterable[str | os.PathLike[str]]) -> pd.DataFrame:
    """Over training seeds, the `value` is the mean and `spread` the standard deviation.

    The interval then resamples the seeds too, from the draws in the NetCDF file beside each path.
    """
    files = [Path(path) for path in paths]
    every_run = pd.concat(map(read_scores, files))
    several = every_run.duplicated(KEY).any()
    draws = read_draws(file.with_suffix(".nc") for file in files) if several else {}
    rows = []
    for key, runs in every_run.groupby(KEY, sort=False):
        values = runs["value"]
        row = runs.iloc[0].to_dict()
        row.update(
            value=values.mean(skipna=False), paper=PUBLISHED.get(key, np.nan), seeds=len(runs)
        )
        row["median"] = values.median(skipna=False)
        row["note"] = "; ".join(runs["note"].dropna().unique())
        if len(runs) > 1:
            finite = values.notna().all()
            row["low"], row["high"] = interval(draws[key]) if finite else (np.nan, np.nan)
            row.update(spread=values.std(skipna=False), minimum=values.min(), maximum=values.max())
        rows.append(row)
    return in_order(pd.DataFrame(rows, columns=COLUMNS), [row["experiment"] for row in rows])


def in_order(scores: pd.DataFrame, experiments: Iterable[str]) -> pd.DataFrame:
    """Sort by experiment, and then with the models as the paper has them."""
    orders = {"experiment": [*dict.fromkeys(experiments)], "model": [*MODELS]}

    def rank(column: pd.Series) -> pd.Series:
        order = orders[str(column.name)]
        return column.map(lambda name: order.index(name) if name in order else len(order))

    return scores.sort_values([*orders], key=rank, ignore_index=True)
