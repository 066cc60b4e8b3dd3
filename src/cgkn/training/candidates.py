"""A candidate is a model that one method has trained. `auto` keeps the one that validates best."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cgkn.calibration.denial import typical_observations
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.observations.table import Observations
from cgkn.scoring.scorecard import model_means
from cgkn.training.descent.checkpoints import fingerprint
from cgkn.training.descent.trainer import Options, Trainer
from cgkn.training.feasibility import check_feasible
from cgkn.training.linear.cells import Survey
from cgkn.training.linear.gappy_modes import FEW_GAPS
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem
from cgkn.training.runs import joined


class Candidate(NamedTuple):
    """`pose` gave its `problem`, and can give it again with other modes."""

    method: Method
    pose: Callable[..., Problem]
    problem: Problem
    trainer: Trainer
    trained: Trained

    def da_error(self, judge: Problem, observations: Sequence[Observations]) -> float:
        """Score it on the validation rows of the `judge`, which has those `observations`."""
        scoring = judge.validation_scoring(self.problem.spec, observations)
        return scoring.da_score(model_means(self.trained.model, scoring)).value


def train_candidate(method: Method, pose: Callable[..., Problem], options: Options) -> Candidate:
    problem = pose()
    check_feasible(problem, method.checks, str(options.device) != "cpu" and not options.timed)
    choices = [method.name, problem.stated, options.seed, options.code]
    trainer = Trainer(options, fingerprint(problem.spec, joined(problem.runs), choices))
    return Candidate(method, pose, problem, trainer, method.train(problem, trainer))


def _better(first: Candidate, second: Candidate) -> tuple[Candidate, str]:
    """Keep the `first`, unless the other's DA error on the same rows is clearly lower. Say why."""
    judge = second.problem
    observations = [typical_observations(judge.spec, run) for run in judge.whole_validation_runs]
    ranked = [(one, one.da_error(judge, observations)) for one in (first, second)]
    if ranked[1][1] < (1 - second.method.needed_gain) * np.nan_to_num(ranked[0][1], nan=np.inf):
        ranked.reverse()
    (winner, own), (loser, other) = ranked
    reason = f"its DA error on the validation rows was {own:.3g}, against {other:.3g}"
    reason += f" for {loser.method.name}"
    if other < own:
        reason += f", which must be {abs(second.method.needed_gain):.0%} better to replace it"
    return winner, reason


def challenged(
    first: Candidate,
    reason: str,
    other: Method,
    records: Sequence[Record],
    settings: Mapping[str, Any],
) -> tuple[Candidate, str]:
    """Train the `other` method too. Give the better candidate, and the reason for it."""
    problem, options = first.problem, first.trainer.options
    untried = f"{reason}; {other.name} was not tried, since"
    if not problem.validation_runs:
        return first, f"{untried} there are no validation rows"
    hidden = Survey.of([run[:, problem.spec.given :] for run in problem.whole_runs])
    if problem.spec.observed and hidden.used_rows < (1 - FEW_GAPS) * hidden.rows:
        return first, f"{untried} many rows have no hidden value"
    alike = {name: problem.recipe.settings()[name] for name in ("horizon", "warm_up", "validation")}
    alike |= other.split(sum(map(len, problem.runs)), records[0].schema, True)
    pose = partial(other.pose, records, alike | dict(settings), progress=options.progress)
    path = options.checkpoint and options.checkpoint.with_name(
        f"{options.checkpoint.name}.{other.name}"
    )
    try:
        if other.screen and (why := other.screen(first.trained, records, {**settings}, options)):
            return first, f"{reason}; {other.name} was left out, since {why}"
        second = train_candidate(other, pose, options._replace(checkpoint=path, start_from=None))
    except CGKNError:
        return first, f"{untried} the record does not suit it"
    if path is not None:
        path.unlink(missing_ok=True)
    return _better(first, second)
