from job import begin

from cgkn.io.output import write_csv
from cgkn.replication.claims import check_claims
from cgkn.replication.outcome import FORMAT_VERSION, read_draws
from cgkn.replication.scores import read_scores

begin(snakemake)
claims = check_claims(read_scores(snakemake.input.scores), read_draws(snakemake.input.runs))
write_csv(claims.assign(format_version=FORMAT_VERSION), snakemake.output[0])
