from job import begin

from cgkn.replication.benchmarks.large_fields import time_large_fields
from cgkn.replication.result_files import write_results

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    write_results(time_large_fields(), snakemake.output[0])
