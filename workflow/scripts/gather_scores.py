from job import begin

from cgkn.io.output import write_csv
from cgkn.replication.scores import gather_scores

begin(snakemake)
write_csv(gather_scores(snakemake.input), snakemake.output[0])
