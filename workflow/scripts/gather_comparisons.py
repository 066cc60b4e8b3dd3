from job import begin

from cgkn.replication.comparisons.table import gather_comparisons
from cgkn.replication.files import write_results

begin(snakemake)
write_results(gather_comparisons(snakemake.input, snakemake.params.absent), snakemake.output[0])
