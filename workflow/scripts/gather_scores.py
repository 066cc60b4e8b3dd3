from job import begin

from cgkn.io.writing.results import write_csv
from cgkn.replication.evaluation.scores import gather_scores

begin(snakemake)
write_csv(gather_scores(snakemake.input.scores), snakemake.output[0])
