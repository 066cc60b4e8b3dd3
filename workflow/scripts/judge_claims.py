import pandas as pd
from job import begin

from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.evaluation.equations import read_equations
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.claims import check_claims
from cgkn.replication.result_files import write_results

begin(snakemake)
scaling = pd.read_csv(snakemake.input.scaling[0]) if snakemake.input.scaling else None
scores, runs = read_scores(snakemake.input.scores), snakemake.input.runs
claims = check_claims(scores, read_draws(runs), scaling, read_equations(runs))
write_results(claims, snakemake.output[0])
