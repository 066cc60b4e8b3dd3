"""How `auto` chooses between the anchored and the closed-loop method, for fixed sensors."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.models.base import ConditionalGaussianModel
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import model_means
from cgkn.training.descent.single_steps import keep_the_network_if_it_gains
from cgkn.training.descent.stages import shrink
from cgkn.training.linear.cells import Survey
from cgkn.training.linear.gappy_modes import FEW_GAPS
from cgkn.training.method import Training
from cgkn.training.methods.choice import Choice
from cgkn.training.problem import begin
from cgkn.training.runs import split_runs

# One short validation part cannot be trusted with a smaller difference between two methods.
CLEAR_GAIN = 0.05


def _better_on_validation(first: Training, second: Training) -> Training:
    """The `first`, unless the other's DA error on the same rows is clearly lower. It says why."""
    rows = split_runs(first.problem.cells, first.spec)[1]
    errors = {}
    for training in (first, second):
        scoring = ScoringSet(training.spec, rows, training.basis, schema=training.problem.schema)
        assert isinstance(training.model, ConditionalGaussianModel)
        errors[training] = scoring.da_score(model_means(training.model, scoring)).value
    clearly_better = errors[second] < (1 - CLEAR_GAIN) * np.nan_to_num(errors[first], nan=np.inf)
    winner, loser = (second, first) if clearly_better else (first, second)
    reason = (
        f"its DA error on the validation rows was {errors[winner]:.3g}, against "
        f"{errors[loser]:.3g} for {loser.method.name}"
    )
    if errors[loser] < errors[winner]:
        reason += f", which must be {CLEAR_GAIN:.0%} better to replace it"
    winner.report = replace(winner.report, reason=reason)
    return winner


def _unopposed(first: Training, other: Choice, why: str) -> Training:
    reason = f"{first.report.reason}; {other.method.name} was not tried, since {why}"
    first.report = replace(first.report, reason=reason)
    return first


def contest(
    first: Training, records: Sequence[Record], other: Choice, settings: Mapping[str, Any]
) -> Training:
    """Train the `first` method and the `other`. The one that validates better is to be finished."""
    if not first.validation_runs:
        return _unopposed(first, other, "there are no validation rows")
    hidden = Survey.of([run[:, first.spec.given :] for run in first.problem.cells])
    if hidden.used_rows < (1 - FEW_GAPS) * hidden.rows:
        return _unopposed(first, other, "many rows have no hidden value")
    alike = {name: getattr(first.recipe, name) for name in ("horizon", "warm_up", "validation")}
    path = first.options.checkpoint
    own_path = path and path.with_name(f"{path.name}.{other.method.name}")
    try:
        options = first.options._replace(checkpoint=own_path, start_from=None)
        second = begin(records, other, alike | dict(settings), options, derive=True)
    except CGKNError:
        return _unopposed(first, other, "the record is too short or broken for it")
    first.run(until=shrink)
    second.run(until=keep_the_network_if_it_gains)
    if own_path is not None:
        own_path.unlink(missing_ok=True)
    return _better_on_validation(first, second)
