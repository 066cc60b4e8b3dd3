"""The stages that train by gradient descent."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from cgkn.models.build import build_model
from cgkn.models.report import StepsTaken
from cgkn.recipe import Recipe
from cgkn.training.descent.loop import Descent
from cgkn.training.descent.losses import Objective
from cgkn.training.descent.validation import main_error, shrunk, validation_error
from cgkn.training.method import Training

# The trial's learning rate as a share of the recipe's, and its weight decay.
TRIAL_RATE, TRIAL_DECAY, TRIAL_VALIDATIONS = 0.4, 0.5, 10
# The least share by which the trial must cut the validation error, for training to go on.
WORTH_GOING_ON = 0.05
# Each stage draws its windows from its own stream of random numbers.
STREAMS = {"pre-training": 0, "training": 1, "trial": 3, "undamped": 4}


def _descend(training: Training, name: str, recipe: Recipe, validated: bool = True) -> None:
    """After a linear start, the weights that a stage begins with are candidates too."""
    model, held_out = training.model, training.held_out
    validate = partial(validation_error, model, held_out) if validated and held_out else None

    def prepare() -> Descent:
        loss = Objective(model, recipe, training.examples, [training.options.seed, STREAMS[name]])
        return Descent(name, recipe, loss, validate, may_keep_first=bool(training.start))

    training.descend(prepare)


def pretraining(recipe: Recipe) -> Recipe:
    """The recipe of the first stage, which has no DA loss."""
    recipe = replace(recipe, steps=recipe.pretrain_steps, da_weight=0.0)
    if not recipe.one_step_batch:
        return recipe
    single = {"horizon": 2, "stride": 1, "substeps": 1, "accumulate": 1, "integrator": "euler"}
    return replace(recipe, forecast_windows=recipe.one_step_batch, **single)  # type: ignore[arg-type]


def pretrain(training: Training) -> None:
    """Train without the DA loss, which needs noise levels that are not yet known."""
    _descend(training, "pre-training", pretraining(training.recipe), validated=False)


def redraw_networks(training: Training) -> None:
    """The published recipe keeps only σ₁ of its pre-training, and says so by `reinitialise`."""
    if training.recipe.reinitialise:
        fresh = build_model(training.spec, training.options.seed + 1).state_dict()
        networks = {name: tensor for name, tensor in fresh.items() if name.endswith(".weights")}
        training.model.load_state_dict(networks, strict=False)


def cautious(recipe: Recipe) -> Recipe:
    steps = min(recipe.trial_steps, recipe.steps)
    return replace(
        recipe,
        steps=steps,
        learning_rate=TRIAL_RATE * recipe.learning_rate,
        weight_decay=max(TRIAL_DECAY, recipe.weight_decay),
        validate_every=max(1, steps // TRIAL_VALIDATIONS),
    )


def gate(training: Training, gain_so_far: Callable[[], float]) -> None:
    """After a trial that gained little, leave out the long stage, unless `steps` were stated."""
    if not (training.report.steps and training.held_out) or "steps" in training.problem.stated:
        return
    if (gain := gain_so_far()) < WORTH_GOING_ON:
        training.enough = (
            f"left out, since the trial cut the validation error by {max(gain, 0):.1%}, and "
            f"{WORTH_GOING_ON:.0%} is needed. State steps to go on regardless"
        )


def trial(training: Training) -> None:
    """A short, heavily damped start. On a noisy record, nearly all that can be learned comes here.

    If it gains little, the long stage would only fit noise, at several times the cost.
    """

    def gain() -> float:
        assert training.held_out is not None
        before = main_error(training.started_model(), training.held_out).value
        return 1 - main_error(training.model, training.held_out).value / before

    _descend(training, "trial", cautious(training.recipe))
    gate(training, gain)


def train(training: Training, descend: Callable[[Training, str, Recipe], None] = _descend) -> None:
    """The long stage, by default on all the losses."""
    steps = max(0, training.recipe.steps - training.recipe.trial_steps)
    if training.enough:
        training.note_steps(StepsTaken("training", 0, steps, training.enough))
    else:
        descend(training, "training", replace(training.recipe, steps=steps))


def shrink(training: Training) -> None:
    """Keep only as much of what the networks add as validation can tell from chance.

    Without this, networks that fit a drifting record can double its error.
    """
    share = 1.0 if training.report.steps else 0.0
    if training.held_out and training.report.steps:
        training.model, share = shrunk(training.started_model(), training.model, training.held_out)
    training.report = replace(training.report, networks_kept=share)
