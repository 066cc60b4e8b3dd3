"""What the published recipe would cost, projected from a few of its steps on one thread."""

from dataclasses import replace

import torch

from cgkn.io.record import Record
from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.recipe import Recipe
from cgkn.replication.benchmarks.meters import peak_mb, timed
from cgkn.training.descent.checkpoints import Checkpoints
from cgkn.training.descent.loop import Stage, run_stage
from cgkn.training.descent.losses import Objective
from cgkn.training.runs import Examples
from cgkn.training.stages import end_pretraining, pretraining, set_scaling

PRETRAINING_STEPS, STEPS = 500, 2


def project_cost(record: Record, recipe: Recipe) -> dict[str, float]:
    """For CGKN: the seconds of a step, the hours of the whole recipe, and the peak memory."""
    torch.set_num_threads(1)
    model = build_model(Spec("cgkn", record.observed, record.hidden, recipe))
    set_scaling(model, record.values)
    examples = Examples.of(model, [record.values])

    def seconds_a_step(whole: Recipe, count: int) -> float:
        loss = Objective(model, whole, examples, [0])
        stage = Stage("training", replace(whole, steps=count), loss)
        return timed(lambda: run_stage(model, stage, Checkpoints()))[0] / count

    def after_warming_up(whole: Recipe, count: int) -> float:
        seconds_a_step(replace(whole, forecast_windows=1), 1)
        return seconds_a_step(whole, count)

    early = after_warming_up(pretraining(recipe), PRETRAINING_STEPS)
    end_pretraining(model, examples.u, seed=0)
    late = after_warming_up(recipe, STEPS)
    hours = (early * recipe.pretrain_steps + late * recipe.steps) / 3600
    return {"seconds_a_step": late, "hours": hours, "peak_mb": peak_mb()}
