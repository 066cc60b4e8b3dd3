from job import begin

from cgkn.replication.claims import check_claims
from cgkn.replication.files import write_results
from cgkn.replication.outcome import read_draws
from cgkn.replication.scores import read_scores

begin(snakemake)
claims = check_claims(read_scores(snakemake.input.scores), read_draws(snakemake.input.runs))
write_results(claims, snakemake.output[0])
