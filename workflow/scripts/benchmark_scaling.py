from pathlib import Path

from job import begin

from cgkn.io.output import write_csv
from cgkn.replication.experiment import load_record
from cgkn.replication.scaling import run_scaling

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    observed = snakemake.params.observed
    models = dict(zip(observed, map(Path, snakemake.input.models), strict=True))
    tests = dict(
        zip(observed, map(load_record, snakemake.input.tests, observed.values()), strict=True)
    )
    write_csv(run_scaling(models, tests).assign(format_version=1), snakemake.output[0])
