"""Evaluating persistence and climatology."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cgkn.io.record import Record
from cgkn.replication.outcome import Outcome
from cgkn.scoring.protocol import persistence, score_baselines
from cgkn.training.defaults import default_recipe


def evaluate_baselines(
    train: Record, test: Record, protocol: Mapping[str, Any], leads: Mapping[str, Any] | None
) -> dict[str, Outcome]:
    """What `protocol` leaves open comes from the training data, as it does for the models."""
    recipe, m = default_recipe(train.values, len(train.observed), protocol), len(train.observed)
    mean, scored = np.nanmean(train.values, 0), recipe.scored(test.names)
    scores = score_baselines(test.values, mean, m, scored, recipe.horizon, recipe.warm_up)
    outcomes = {name: Outcome(row) for name, row in scores.items()}
    outcomes["persistence"].add_leads(
        test, leads, recipe.horizon, lambda starts, count, _: persistence(starts, count)
    )
    return outcomes
