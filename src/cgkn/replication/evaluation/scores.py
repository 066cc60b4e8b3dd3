"""Gathering the evaluations into one row for each experiment, model and metric."""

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
COLUMNS += ["preset", "format_version"]


def read_scores(path: str | os.PathLike[str]) -> pd.DataFrame:
    # The model called "true" must stay a name.
    return pd.read_csv(path, dtype=dict.fromkeys([*KEY, "note"], str)).reindex(columns=COLUMNS)


def gather_scores(paths: Iterable[str | os.PathLike[str]]) -> pd.DataFrame:
    """Over training seeds, the value is the mean and `spread` the standard deviation.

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
        row["note"] = "; ".join(runs["note"].dropna().unique())
        if len(runs) > 1:
            finite = values.notna().all()
            row["low"], row["high"] = interval(draws[key]) if finite else (np.nan, np.nan)
            row.update(spread=values.std(skipna=False), minimum=values.min(), maximum=values.max())
        rows.append(row)
    experiments = list(dict.fromkeys(row["experiment"] for row in rows))
    rank = {model: i for i, model in enumerate(MODELS)}
    rows.sort(
        key=lambda row: (experiments.index(row["experiment"]), rank.get(row["model"], len(rank)))
    )
    return pd.DataFrame(rows, columns=COLUMNS)
