from pathlib import Path

import pandas as pd
from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.benchmarks.readings import time_readings
from cgkn.replication.benchmarks.scaling import Experiment, run_scaling
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.result_files import write_results
from cgkn.storage.model_file import load_model
from cgkn.systems.datasets import true_system

if __name__ == "__main__":  # The measuring processes import this script again.
    begin(snakemake)
    experiments = []
    for name, entry in snakemake.params.experiments.items():
        train, test, *models = snakemake.input[name]
        records = (load_record(path, entry["observed"]) for path in (train, test))
        system = true_system(entry["system"], entry["parameters"])
        experiments.append(Experiment(system, *records, *map(Path, models)))
    model, test = snakemake.input.readings
    with_readings = time_readings(load_model(model), read_netcdf(test)["u"].values)
    write_results(pd.concat([run_scaling(*experiments), with_readings]), snakemake.output[0])
