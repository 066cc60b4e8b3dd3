import pandas as pd
from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.comparisons.interface import Case, compare
from cgkn.replication.comparisons.methods import METHODS
from cgkn.replication.result_files import write_results

begin(snakemake)
files, params, name = snakemake.input, snakemake.params, snakemake.wildcards.case
method, seed = snakemake.wildcards.get("method", "cgkn"), int(snakemake.wildcards.seed)
case = Case(name, read_netcdf(files.train), *map(read_netcdf, files.get("source", [])))
settings = params.settings | ({"device": snakemake.config["device"]} if method == "cgkn" else {})
row, trained = compare(
    METHODS[method], case, read_netcdf(files.test), params.warm_up, seed, settings
)
if method == "cgkn":
    trained.model.save(snakemake.output.model)
labels = {"case": name, "method": method, "seed": seed}
write_results(pd.DataFrame([labels | row]), snakemake.output.scores)
