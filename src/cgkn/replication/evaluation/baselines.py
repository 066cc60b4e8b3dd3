"""Evaluating persistence and climatology."""

from collections.abc import Mapping, Sequence
from typing import Any

from cgkn.io.record import Record
from cgkn.replication.evaluation.results import Evaluation, Shown, longest_first
from cgkn.scoring.protocol import ScoringSet, persistence
from cgkn.scoring.scorecard import score_baselines
from cgkn.training.assessment import climatology
from cgkn.training.method import Problem
from cgkn.training.methods.choice import Choice, experiment_method
from cgkn.training.problem import pose

DERIVED = ("horizon", "warm_up")


def _plain_problem(train: Sequence[Record], protocol: Mapping[str, Any], derive: bool) -> Problem:
    return pose(train, experiment_method("cgreg", protocol), protocol, derive)


def scored_alike(
    train: Sequence[Record], choice: Choice, settings: Mapping[str, Any]
) -> dict[str, Any]:
    """The closed loop has its own modes, and would derive other lengths than its rivals do."""
    if choice.kind != "closed_loop":
        return dict(settings)
    stated = {name: settings[name] for name in DERIVED if name in settings}
    recipe = _plain_problem(train, stated, derive=True).spec.recipe
    return {**settings, **{name: getattr(recipe, name) for name in DERIVED}}


def evaluate_baselines(
    train: Sequence[Record],
    tests: Sequence[Record],
    protocol: Mapping[str, Any],
    derive: bool,
    leads: Mapping[str, Any] | None,
) -> dict[str, Evaluation]:
    """With `derive`, what `protocol` leaves open comes from the data, as for the models."""
    spec, runs, basis, *_ = _plain_problem(train, protocol, derive)
    scoring = ScoringSet(spec, [test.values for test in tests], basis)
    scores = score_baselines(scoring, climatology(spec, runs))
    evaluations = {name: Evaluation(row) for name, row in scores.items()}
    shown = Shown.of(longest_first(tests)[0], spec, basis)
    still = persistence(shown.scoring.truths[0])
    evaluations["persistence"].add_leads(
        shown, leads, lambda starts, count, _: still(starts, count)
    )
    return evaluations
