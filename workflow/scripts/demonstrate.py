import pandas as pd
from job import begin

from cgkn.api.fitting import load
from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.comparisons.demonstrations import demonstrate, demonstrate_damage
from cgkn.replication.result_files import write_results

begin(snakemake)
settings = {"device": "cpu"} | snakemake.params.settings
rows = []
for entry in snakemake.params.entries:
    if "damage" in entry:
        test, *models = snakemake.input[entry["system"]]
        rows.append(
            demonstrate_damage(**entry, models=[*map(load, models)], test=read_netcdf(test))
        )
    else:
        rows.append(demonstrate(settings=settings, **entry))
write_results(pd.DataFrame(rows), snakemake.output[0])
