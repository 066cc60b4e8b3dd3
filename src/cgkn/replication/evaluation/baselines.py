"""Persistence and climatology are evaluated like any model."""

from collections.abc import Mapping, Sequence
from typing import Any

from cgkn.io.record import Record
from cgkn.replication.evaluation.results import Evaluation, Shown, longest_first
from cgkn.scoring.protocol import ScoringSet, persistence
from cgkn.scoring.scorecard import score_baselines
from cgkn.training.finishing import climatological_mean
from cgkn.training.methods.choice import experiment_method
from cgkn.training.problem import Problem

DERIVED = ("horizon", "warm_up")


def _plain_problem(train: Sequence[Record], protocol: Mapping[str, Any], derive: bool) -> Problem:
    return experiment_method("cgreg", protocol).method.pose(train, protocol, derive)


def scored_alike(
    train: Sequence[Record], settings: Mapping[str, Any], derive: bool
) -> dict[str, Any]:
    """Each method has its own modes, and might `derive` other lengths than its rivals do."""
    if not derive:
        return dict(settings)
    stated = {name: settings[name] for name in DERIVED if name in settings}
    recipe = _plain_problem(train, stated, derive=True).spec.recipe
    return {**settings, **{name: getattr(recipe.scoring, name) for name in DERIVED}}


def evaluate_baselines(
    train: Sequence[Record],
    tests: Sequence[Record],
    protocol: Mapping[str, Any],
    derive: bool,
    leads: Mapping[str, Any] | None,
) -> dict[str, Evaluation]:
    """With `derive`, what `protocol` leaves open comes from the data, as for the models."""
    problem = _plain_problem(train, protocol, derive)
    spec, runs = problem.spec, problem.runs
    scoring = ScoringSet(spec, [test.values for test in tests])
    scores = score_baselines(scoring, climatological_mean(spec, runs))
    evaluations = {name: Evaluation(row) for name, row in scores.items()}
    shown = Shown.of(longest_first(tests)[0], spec)
    still = persistence(shown.scoring.truths[0])
    evaluations["persistence"].add_leads(
        shown, leads, lambda starts, count, _: still(starts, count)
    )
    return evaluations
