from pathlib import Path

import pandas as pd
from job import begin

from cgkn.models.report import Loss
from cgkn.models.storage.file import save_model
from cgkn.replication.evaluation.baselines import scored_alike
from cgkn.replication.evaluation.datasets import load_records
from cgkn.replication.reporting.machine import arithmetic
from cgkn.replication.result_files import write_results
from cgkn.training.fit import fit_records
from cgkn.training.method import Options
from cgkn.training.methods.choice import experiment_method

job, params = begin(snakemake), snakemake.params
checkpoint = Path(snakemake.output.model + ".checkpoint")
kind = snakemake.wildcards.model.partition("-")[0]
# The device is read here, not as a parameter, so that moving to another one retrains nothing.
device = "cpu" if kind == "cgreg" else snakemake.config["device"]
options = Options(int(snakemake.wildcards.seed), device, checkpoint, params.code, progress=True)
records = load_records(snakemake.input.train, params.observed)
choice = experiment_method(kind, params.recipe, params.own_data, params.method)
fitted = fit_records(
    records,
    choice,
    scored_alike(records, choice, params.recipe),
    options,
    derive=params.own_data,
    threads=snakemake.threads,
)
save_model(fitted, snakemake.output.model)
write_results(pd.DataFrame(fitted.losses, columns=Loss._fields), snakemake.output.losses)
checkpoint.unlink(missing_ok=True)
job["device"] = str(fitted.model.centre.device)
job["arithmetic"] = arithmetic()
