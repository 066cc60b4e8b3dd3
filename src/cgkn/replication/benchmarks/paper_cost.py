"""The cost of the published recipe is projected from a few of its steps on one thread."""

import torch

from cgkn.io.record import Record
from cgkn.models.base import Spec
from cgkn.models.koopman import CGKN
from cgkn.recipe import Recipe
from cgkn.replication.benchmarks.meters import peak_mb, timed
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.loop import Descent, descend
from cgkn.training.descent.losses import Objective
from cgkn.training.descent.stages import pretraining
from cgkn.training.noise import estimate_noise
from cgkn.training.runs import Examples, set_scaling

PRETRAINING_STEPS, STEPS = 500, 2


def project_cost(record: Record, recipe: Recipe) -> dict[str, float]:
    """Give CGKN's seconds of a step, the hours of the whole recipe, and the peak memory."""
    torch.set_num_threads(1)
    torch.manual_seed(0)
    model = CGKN(Spec("cgkn", record.observed, record.hidden, recipe))
    set_scaling(model, record.values)
    examples = Examples.of(model, [record.values])

    def seconds_a_step(whole: Recipe, count: int) -> float:
        loss = Objective(model, whole.losses, whole.scoring, examples, [0])
        descent = Descent.of("training", whole.changed(steps=count), loss)
        return timed(lambda: descend(model, descent, Checkpoints()))[0] / count

    def after_warming_up(whole: Recipe, count: int) -> float:
        seconds_a_step(whole.changed(forecast_windows=1), 1)
        return seconds_a_step(whole, count)

    early = after_warming_up(pretraining(recipe), PRETRAINING_STEPS)
    estimate_noise(model, examples.u)
    late = after_warming_up(recipe, STEPS)
    hours = (early * recipe.stages.pretrain_steps + late * recipe.stages.steps) / 3600
    return {"seconds_a_step": late, "hours": hours, "peak_mb": peak_mb()}
