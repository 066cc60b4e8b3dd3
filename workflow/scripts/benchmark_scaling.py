from pathlib import Path

from job import begin

from cgkn.replication.benchmarks.scaling import Experiment, run_scaling
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.result_files import write_results
from cgkn.systems.datasets import SDES

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    experiments = []
    for name, entry in snakemake.params.experiments.items():
        train, test, *models = snakemake.input[name]
        records = (load_record(path, entry["observed"]) for path in (train, test))
        experiments.append(Experiment(SDES[entry["system"]](), *records, *map(Path, models)))
    write_results(run_scaling(*experiments), snakemake.output[0])
