import pandas as pd
from job import begin

from cgkn.replication.comparisons.demonstrations import demonstrate
from cgkn.replication.result_files import write_results

begin(snakemake)
settings = {"device": "cpu"} | snakemake.params.settings
rows = [demonstrate(settings=settings, **entry) for entry in snakemake.params.entries]
write_results(pd.DataFrame(rows), snakemake.output[0])
