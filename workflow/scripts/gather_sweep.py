from job import begin

from cgkn.replication.evaluation.sweeps import sweep_table
from cgkn.replication.result_files import write_results

begin(snakemake)
write_results(sweep_table(snakemake.params.setting, snakemake.params.runs), snakemake.output[0])
