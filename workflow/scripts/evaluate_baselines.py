from job import begin

from cgkn.replication.evaluation.baselines import evaluate_baselines
from cgkn.replication.evaluation.datasets import load_records
from cgkn.replication.evaluation.results import write_evaluations

begin(snakemake)
params = snakemake.params
train, test = (
    load_records(path, params.observed) for path in (snakemake.input.train, snakemake.input.test)
)
evaluations = evaluate_baselines(train, test, params.protocol, params.own_data, params.leads)
write_evaluations(
    evaluations, snakemake.wildcards.experiment, snakemake.config["preset"], **snakemake.output
)
