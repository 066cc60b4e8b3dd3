import pandas as pd
from job import begin

from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.claims import check_claims
from cgkn.replication.result_files import write_results

begin(snakemake)
scaling = pd.read_csv(path) if (path := snakemake.params.scaling["path"]) else None
claims = check_claims(
    read_scores(snakemake.input.scores), read_draws(snakemake.input.runs), scaling
)
write_results(claims, snakemake.output[0])
