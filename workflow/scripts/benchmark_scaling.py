from pathlib import Path

from job import begin

from cgkn.replication.benchmarks.scaling import run_scaling
from cgkn.replication.experiment import load_record
from cgkn.replication.files import write_results

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    observed = snakemake.params.observed
    models = dict(zip(observed, map(Path, snakemake.input.models), strict=True))
    tests = dict(
        zip(observed, map(load_record, snakemake.input.tests, observed.values()), strict=True)
    )
    write_results(run_scaling(models, tests), snakemake.output[0])
