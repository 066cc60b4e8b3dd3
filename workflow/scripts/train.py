from pathlib import Path

from job import begin

from cgkn.models.file import save_model
from cgkn.recipe import Recipe
from cgkn.replication.experiment import load_record
from cgkn.training.fit import derive_recipe, fit_record

job, params = begin(snakemake), snakemake.params
record = load_record(snakemake.input.train, params.observed)
checkpoint = Path(snakemake.output[0] + ".checkpoint")
kind = snakemake.wildcards.model.partition("-")[0]
fitted = fit_record(
    record,
    kind,
    derive_recipe(record, params.recipe) if params.own_data else Recipe(**params.recipe),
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
