from job import begin

from cgkn.models.file import load_model
from cgkn.replication.experiment import load_record
from cgkn.replication.learned import evaluate_model
from cgkn.replication.outcome import write_outcomes

begin(snakemake)
fitted = load_model(snakemake.input.model)
params = snakemake.params
test = load_record(snakemake.input.test, params.observed)
outcome = evaluate_model(fitted.model, fitted.basis, test, params.leads)
outcomes = {snakemake.wildcards.model: outcome}
write_outcomes(
    outcomes, snakemake.wildcards.experiment, snakemake.config["preset"], **snakemake.output
)
