"""Take a few steps of the `paper` preset, and project its cost from them.

    .venv/bin/python benchmarks/paper_preset_cost.py EXPERIMENT [MODEL]

It reads the full preset's training set, which is the same, and uses one thread.
"""

import resource
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

sys.path.append(str(Path(__file__).parents[1] / "workflow/lib"))
import settings

from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.recipe import Recipe
from cgkn.replication.benchmark import timed
from cgkn.replication.experiment import load_record
from cgkn.training.checkpoints import Checkpoints
from cgkn.training.fit import end_pretraining, pretraining, set_scaling
from cgkn.training.loop import Stage, run_stage
from cgkn.training.losses import Objective

PRETRAINING_STEPS, STEPS = 2000, 3
experiment, kind = [*sys.argv[1:], "cgkn"][:2]
torch.set_num_threads(1)
config = settings.resolve({"preset": "paper"})
entry = config["experiments"][experiment]
record = load_record(f"results/full/data/{entry['system']}/train.nc", entry["observed"])
recipe = Recipe(**settings.recipe(config, experiment, kind))
model = build_model(Spec(kind, record.observed, record.hidden, recipe))
set_scaling(model, record.values)
u = model.scaled(record.values)


def seconds_a_step(whole: Recipe, count: int) -> float:
    loss = Objective(model, whole, u, np.ones(len(u), bool), [0])
    stage = Stage("training", replace(whole, steps=count), loss)
    return timed(lambda: run_stage(model, stage, Checkpoints()))[0] / count


early = seconds_a_step(pretraining(recipe), PRETRAINING_STEPS)
end_pretraining(model, u, seed=0)
late = seconds_a_step(recipe, STEPS)
hours = (early * recipe.pretrain_steps + late * recipe.steps) / 3600
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(f"{experiment} {kind}: {late:.1f} s a step, {peak:.1f} GB, {hours:.0f} hours projected")
