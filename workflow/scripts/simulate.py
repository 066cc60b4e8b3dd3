from job import begin

from cgkn.io.grids.netcdf import write_netcdf
from cgkn.systems.datasets import simulate_enso_fields, simulate_sde

begin(snakemake)
samples, seed = snakemake.params.samples, snakemake.params.seed
if system := snakemake.wildcards.get("system"):
    write_netcdf(simulate_sde(system, samples, seed), snakemake.output[0])
else:
    write_netcdf(simulate_enso_fields(samples, seed, progress=True), snakemake.output[0])
