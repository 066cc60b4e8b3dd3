from job import begin

from cgkn.models.file import load_model
from cgkn.replication.experiment import load_record
from cgkn.replication.learned import evaluate_model
from cgkn.replication.outcome import write_outcomes

begin(snakemake)
model = load_model(snakemake.input.model).model
test = load_record(snakemake.input.test, model.spec.observed)
outcomes = {snakemake.wildcards.model: evaluate_model(model, test, snakemake.params.leads)}
write_outcomes(
    outcomes, snakemake.wildcards.experiment, snakemake.config["preset"], **snakemake.output
)
