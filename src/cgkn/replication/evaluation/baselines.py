"""Evaluating persistence and climatology."""

from collections.abc import Mapping
from typing import Any

from cgkn.io.record import Record
from cgkn.replication.evaluation.results import Evaluation, Shown
from cgkn.scoring.protocol import ScoringSet, persistence
from cgkn.scoring.scorecard import score_baselines
from cgkn.training.assessment import climatology
from cgkn.training.methods.choice import experiment_method
from cgkn.training.problem import pose


def evaluate_baselines(
    train: Record,
    test: Record,
    protocol: Mapping[str, Any],
    derive: bool,
    leads: Mapping[str, Any] | None,
) -> dict[str, Evaluation]:
    """With `derive`, what `protocol` leaves open comes from the data, as for the models."""
    spec, runs, basis, *_ = pose([train], experiment_method("cgreg", protocol), protocol, derive)
    scores = score_baselines(ScoringSet(spec, [test.values], basis), climatology(spec, runs))
    evaluations = {name: Evaluation(row) for name, row in scores.items()}
    shown = Shown.of(test, spec, basis)
    still = persistence(shown.scoring.truths[0])
    evaluations["persistence"].add_leads(
        shown, leads, lambda starts, count, _: still(starts, count)
    )
    return evaluations
