from job import begin

from cgkn.replication.evaluation.datasets import load_records
from cgkn.replication.evaluation.models import evaluate_model
from cgkn.replication.evaluation.own_models import import_model_class
from cgkn.replication.evaluation.results import write_evaluations
from cgkn.storage.model_file import load_model

begin(snakemake)
params = snakemake.params
fitted = load_model(snakemake.input.model, import_model_class(params.model_class))
tests = load_records(snakemake.input.test, params.observed)
evaluation = evaluate_model(fitted.model, tests, params.leads)
evaluations = {snakemake.wildcards.model: evaluation}
write_evaluations(
    evaluations, snakemake.wildcards.experiment, snakemake.config["preset"], **snakemake.output
)
