"""The scores of a sweep over one setting, as one tidy table."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from cgkn.replication.evaluation.scores import read_scores

COLUMNS = ["setting", "value", "model", "seed", "metric", "score", "low", "high", "note"]


def sweep_table(setting: str, runs: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    """A row for each value, model, seed and metric. A run has a `value`, a `seed` and `scores`."""
    parts = []
    for run in runs:
        value = run["value"] if isinstance(run["value"], str) else json.dumps(run["value"])
        scores = read_scores(run["scores"]).rename(columns={"value": "score"})
        parts.append(scores.assign(setting=setting, value=value, seed=run["seed"]))
    table = pd.concat(parts)[COLUMNS].astype({"seed": "Int64"})
    numbers = pd.to_numeric(table["value"], errors="coerce")
    return table.assign(value=numbers) if numbers.notna().all() else table
