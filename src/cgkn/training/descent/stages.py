"""These stages train a model in place, by gradient descent."""

import copy
from collections.abc import Callable, Mapping
from functools import partial

from cgkn.models.base import DynamicalModel
from cgkn.models.build import build_model
from cgkn.models.report import StepsTaken
from cgkn.recipe import Recipe
from cgkn.scoring.protocol import ScoringSet
from cgkn.training.descent.loop import Descent
from cgkn.training.descent.losses import Objective
from cgkn.training.descent.trainer import Trainer
from cgkn.training.descent.validation import main_error, validation_error
from cgkn.training.problem import Problem
from cgkn.training.runs import Examples

# The trial's learning rate as a share of the recipe's, and its weight decay.
TRIAL_RATE, TRIAL_DECAY, TRIAL_VALIDATIONS = 0.4, 0.5, 10
# The least share by which a trial must cut the validation error, for training to go on.
WORTH_GOING_ON = 0.05
# Each stage draws its windows from its own stream of random numbers.
STREAMS = {"pre-training": 0, "training": 1, "trial": 3, "undamped": 4}


def descend_on_losses(
    model: DynamicalModel,
    examples: Examples,
    held_out: ScoringSet | None,
    trainer: Trainer,
    stage: str,
    recipe: Recipe,
    may_keep_first: bool = False,
) -> None:
    """Take the recipe's steps on the paper's losses. Any `held_out` rows choose the checkpoint."""

    def prepare() -> Descent:
        loss = Objective(
            model, recipe.losses, recipe.scoring, examples, [trainer.seed, STREAMS[stage]]
        )
        validate = held_out and partial(validation_error, model, held_out)
        return Descent.of(stage, recipe, loss, validate, may_keep_first)

    trainer.descend(model, stage, prepare)


def pretraining(recipe: Recipe) -> Recipe:
    """Give the recipe of the first stage, which has no DA loss."""
    recipe = recipe.changed(steps=recipe.stages.pretrain_steps, da_weight=0.0)
    if not (batch := recipe.stages.one_step_batch):
        return recipe
    single = {"horizon": 2, "stride": 1, "substeps": 1, "accumulate": 1, "integrator": "euler"}
    return recipe.changed(forecast_windows=batch, **single)


def pretrain(model: DynamicalModel, examples: Examples, trainer: Trainer) -> None:
    """Train without the DA loss, which needs noise levels that are not yet known."""
    descend_on_losses(model, examples, None, trainer, "pre-training", pretraining(model.recipe))


def redraw_networks(model: DynamicalModel, seed: int) -> None:
    """The published recipe keeps only σ₁ of its pre-training, and says so by `reinitialise`."""
    if model.recipe.stages.reinitialise:
        fresh = build_model(model.spec, seed + 1).state_dict()
        networks = {name: tensor for name, tensor in fresh.items() if name.endswith(".weights")}
        model.load_state_dict(networks, strict=False)


def brief(recipe: Recipe) -> Recipe:
    """Give the recipe of a trial."""
    steps = min(recipe.stages.trial_steps, recipe.stages.steps)
    return recipe.changed(steps=steps, validate_every=max(1, steps // TRIAL_VALIDATIONS))


def damped(recipe: Recipe) -> Recipe:
    """On a noisy record, nearly all that can be learned comes in a trial with this recipe."""
    usual = recipe.optimisation
    rate, decay = TRIAL_RATE * usual.learning_rate, max(TRIAL_DECAY, usual.weight_decay)
    return brief(recipe).changed(learning_rate=rate, weight_decay=decay)


def train_after_trials(
    descend: Callable[[str, Recipe], None],
    gain: Callable[[], float],
    trials: Mapping[str, Recipe],
    problem: Problem,
    trainer: Trainer,
) -> None:
    """Take the `trials` until one has a `gain` on the validation rows, and then the long stage.

    Without such a gain, that would only fit noise, at several times the cost.
    """
    recipe = problem.recipe
    steps = max(0, recipe.stages.steps - recipe.stages.trial_steps)
    judged = problem.validation_runs and "steps" not in problem.stated
    for stage, own in trials.items():
        descend(stage, own)
        if not (judged and trainer.steps) or not (gained := gain()) < WORTH_GOING_ON:
            descend("training", recipe.changed(steps=steps))
            return
    why = (
        f"left out, since the trial cut the validation error by {max(gained, 0):.1%}, and "
        f"{WORTH_GOING_ON:.0%} is needed. State steps to go on regardless"
    )
    trainer.note(StepsTaken("training", 0, steps, why))


def correct_linear_start(
    model: DynamicalModel, examples: Examples, problem: Problem, trainer: Trainer
) -> DynamicalModel:
    """Train the networks of a model that is still linear. Give a copy of it as it was."""
    start, held_out = copy.deepcopy(model), problem.held_out

    def gain() -> float:
        assert held_out is not None
        return 1 - main_error(model, held_out).value / main_error(start, held_out).value

    descend = partial(descend_on_losses, model, examples, held_out, trainer, may_keep_first=True)
    train_after_trials(descend, gain, {"trial": damped(model.recipe)}, problem, trainer)
    return start
