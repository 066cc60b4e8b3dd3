from job import begin

from cgkn.replication.baselines import evaluate_baselines
from cgkn.replication.experiment import load_record
from cgkn.replication.outcome import write_outcomes

begin(snakemake)
params = snakemake.params
train, test = (load_record(path, params.observed) for path in snakemake.input)
outcomes = evaluate_baselines(train, test, params.protocol, params.own_data, params.leads)
write_outcomes(
    outcomes, snakemake.wildcards.experiment, snakemake.config["preset"], **snakemake.output
)
