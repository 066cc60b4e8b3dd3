from pathlib import Path

import pandas as pd
from job import begin

from cgkn.models.report import Loss
from cgkn.replication.evaluation.baselines import scored_alike
from cgkn.replication.evaluation.datasets import load_records
from cgkn.replication.evaluation.own_models import import_model_class
from cgkn.replication.paper.trainings import TrainingFiles
from cgkn.replication.reporting.jobs import read_record, with_earlier, write_record
from cgkn.replication.reporting.machine import arithmetic, versions
from cgkn.replication.result_files import write_results
from cgkn.storage.model_file import save_model
from cgkn.training.descent.trainer import Options
from cgkn.training.fit import fit_records
from cgkn.training.methods.choice import choose_method, experiment_method

job, params = begin(snakemake), snakemake.params
files = TrainingFiles(Path(snakemake.output.model))
stored = files.in_folder(Path(params.start_from)) if params.start_from else None
if stored and not stored.made_like(job):
    print(f"{params.start_from} has no training with these settings: starting afresh.")
    stored = None
if stored:
    job.setdefault("earlier", with_earlier(read_record(stored.model)))


def train() -> None:
    job.update(arithmetic=arithmetic(), versions=versions())
    write_record(job, files.model)  # An interrupted training leaves it beside its checkpoint.
    kind = snakemake.wildcards.model.partition("-")[0]
    # The device is read here, not as a parameter, so that moving to another one retrains nothing.
    device = "cpu" if kind == "cgreg" else snakemake.config["device"]
    options = Options(
        int(snakemake.wildcards.seed),
        device,
        files.checkpoint,
        params.code,
        progress=True,
        start_from=stored and stored.checkpoint,
    )
    records = load_records(snakemake.input.train, params.observed)
    if own_class := import_model_class(params.model_class):
        choice = choose_method(own_class, params.recipe)
    else:
        choice = experiment_method(kind, params.recipe, params.own_data, params.method)
    fitted = fit_records(
        records,
        choice,
        scored_alike(records, params.recipe, params.own_data),
        options,
        derive=params.own_data,
        threads=snakemake.threads,
    )
    save_model(fitted, files.model)
    write_results(pd.DataFrame(fitted.losses, columns=Loss._fields), files.losses)
    job["device"] = " and ".join(fitted.devices) or "cpu"


if stored and stored.model.exists():
    stored.copy_model(files)
    job["copied"] = True
else:
    train()
files.checkpoint.unlink(missing_ok=True)
