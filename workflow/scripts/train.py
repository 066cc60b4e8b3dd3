from pathlib import Path

from job import begin

from cgkn.models.storage.file import save_model
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.reporting.machine import arithmetic
from cgkn.training.fit import fit_records

job, params = begin(snakemake), snakemake.params
checkpoint = Path(snakemake.output[0] + ".checkpoint")
kind = snakemake.wildcards.model.partition("-")[0]
fitted = fit_records(
    [load_record(snakemake.input.train, params.observed)],
    kind,
    params.recipe,
    derive=params.own_data,
    seed=int(snakemake.wildcards.seed),
    # Read here, not as a parameter, so that moving to another device retrains nothing.
    device="cpu" if kind == "cgreg" else snakemake.config["device"],
    threads=snakemake.threads,
    checkpoint=checkpoint,
    progress=True,
    code=params.code,
)
save_model(fitted, snakemake.output[0])
checkpoint.unlink(missing_ok=True)
job["device"] = str(fitted.model.centre.device)
job["arithmetic"] = arithmetic()
