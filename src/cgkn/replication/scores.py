"""Gathering the evaluations into one row for each experiment, model and metric."""

import os
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cgkn.replication.published import MODELS, PUBLISHED

KEY = ["experiment", "model", "metric"]
COLUMNS = [*KEY, "value", "paper", "low", "high", "seeds", "spread", "minimum", "maximum", "note"]
COLUMNS += ["preset", "format_version"]


def read_scores(path: str | os.PathLike[str]) -> pd.DataFrame:
    # The model called "true" must stay a name.
    return pd.read_csv(path, dtype=dict.fromkeys([*KEY, "note"], str)).reindex(columns=COLUMNS)


def gather_scores(paths: Iterable[str | os.PathLike[str]]) -> pd.DataFrame:
    """Over training seeds, the value and interval are means and `spread` the standard deviation."""
    rows = []
    for key, runs in pd.concat(map(read_scores, paths)).groupby(KEY, sort=False):
        row = runs.iloc[0].to_dict() | runs[["value", "low", "high"]].mean(skipna=False).to_dict()
        row.update(paper=PUBLISHED.get(key, np.nan), seeds=len(runs))
        row["note"] = "; ".join(runs["note"].dropna().unique())
        if len(runs) > 1:
            values = runs["value"]
            row.update(spread=values.std(skipna=False), minimum=values.min(), maximum=values.max())
        rows.append(row)
    experiments = list(dict.fromkeys(row["experiment"] for row in rows))
    rank = {model: i for i, model in enumerate(MODELS)}
    rows.sort(
        key=lambda row: (experiments.index(row["experiment"]), rank.get(row["model"], len(rank)))
    )
    return pd.DataFrame(rows, columns=COLUMNS)
