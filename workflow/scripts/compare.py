from pathlib import Path

import pandas as pd
from job import begin

from cgkn.io.netcdf import read_netcdf
from cgkn.replication.comparisons.methods import Comparison
from cgkn.replication.files import write_results

begin(snakemake)
files, params, case = snakemake.input, snakemake.params, snakemake.wildcards.case
method = snakemake.wildcards.get("method", "cgkn")
comparison = Comparison(case, read_netcdf(files.train), read_netcdf(files.test), params.warm_up)
if method == "cgkn":
    row = comparison.cgkn(params.settings, snakemake.config["device"], Path(snakemake.output.model))
elif method == "true":
    row = comparison.true(read_netcdf(files.source), **params.settings)
else:
    row = getattr(comparison, method)(**params.settings)
write_results(pd.DataFrame([{"case": case, "method": method} | row]), snakemake.output.scores)
