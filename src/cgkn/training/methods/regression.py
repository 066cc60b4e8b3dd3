"""CG-Reg and the linear model need no descent, so they learn from all the rows at once."""

from cgkn.models.polynomial import Polynomial
from cgkn.training.climatology import measure_climatology
from cgkn.training.defaults import Settings, Traits
from cgkn.training.descent.trainer import Trainer
from cgkn.training.feasibility import check_library, check_single_steps
from cgkn.training.linear.polynomials import fit_polynomial
from cgkn.training.method import Method, Trained
from cgkn.training.problem import Problem
from cgkn.training.runs import joined


def train(problem: Problem, trainer: Trainer) -> Trained:
    model = problem.untrained(Polynomial, trainer.seed)
    fit_polynomial(model, model.scaled(joined(problem.all_runs)))
    measure_climatology(model, problem.all_runs)
    return Trained(model)


def defaults(traits: Traits, settings: Settings) -> Settings:
    return {
        "dt": 1 / max(traits.correlation_time, 2),
        "correlated_noise": settings["layout"] == "dense",
    }


LINEAR = Method("regression", "linear", defaults, train, holds_out=False, assessed=False)
CG_REG = Method(
    "regression",
    "cgreg",
    defaults,
    train,
    checks=(check_library, check_single_steps),
    holds_out=False,
    assessed=False,
)
