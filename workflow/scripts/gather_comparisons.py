from job import begin

from cgkn.replication.comparisons.table import gather_comparisons
from cgkn.replication.result_files import write_results

begin(snakemake)
params = snakemake.params
results = gather_comparisons(snakemake.input.scores, params.absent, params.development)
write_results(results, snakemake.output[0])
