"""The paper's other models are trained with the same care as CGKN, by either of its methods."""

from dataclasses import replace
from typing import Any

from cgkn.models.dnn import DNN
from cgkn.training.descent.stages import (
    correct_linear_start,
    descend_on_losses,
    pretrain,
    redraw_networks,
)
from cgkn.training.descent.trainer import Trainer
from cgkn.training.descent.validation import shrunk
from cgkn.training.feasibility import check_single_steps
from cgkn.training.linear.start import start_dnn
from cgkn.training.method import Trained
from cgkn.training.methods.anchored import ANCHORED, for_descent
from cgkn.training.methods.paper import PAPER
from cgkn.training.methods.regression import CG_REG
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples


def train_dnn(problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(DNN, trainer.seed)
    examples = Examples.of(model, problem.training_runs)
    pretrain(model, examples, trainer)
    redraw_networks(model, trainer.seed)
    descend_on_losses(model, examples, problem.held_out, trainer, "training", problem.recipe)
    return Trained(model)


def train_anchored_dnn(problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(DNN, trainer.seed)
    examples = Examples.of(model, problem.training_runs)
    start_dnn(model, examples)
    start = correct_linear_start(model, examples, problem, trainer)
    return Trained(*shrunk(start, model, problem.held_out, trainer.steps))


_DNN: dict[str, Any] = {
    "kind": "dnn",
    "refit": None,
    "checks": (check_single_steps,),
    "unused": ("memory", "trial_steps"),
    "assessed": False,
}
RIVALS = {
    "koopnet": {m.name: replace(m, kind="koopnet", assessed=False) for m in (PAPER, ANCHORED)},
    "dnn": {
        "paper": replace(PAPER, train=train_dnn, **_DNN),
        "anchored": replace(ANCHORED, train=train_anchored_dnn, defaults=for_descent, **_DNN),
    },
    "cgreg": {"paper": CG_REG, "anchored": CG_REG},
}
