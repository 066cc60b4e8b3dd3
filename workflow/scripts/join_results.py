import pandas as pd
from job import begin

from cgkn.replication.result_files import write_results

begin(snakemake)
write_results(pd.concat(map(pd.read_csv, snakemake.input.tables)), snakemake.output[0])
