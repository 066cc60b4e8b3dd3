from job import begin

from cgkn.replication.benchmarks.local_grids import time_local_grids
from cgkn.replication.result_files import write_results

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    write_results(time_local_grids(), snakemake.output[0])
