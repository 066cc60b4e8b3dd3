from job import begin

from cgkn.io.grids.netcdf import write_netcdf
from cgkn.systems.datasets import simulate_enso_fields, simulate_sde

begin(snakemake)
params = snakemake.params
system, parameters = params.regime["system"], params.regime["parameters"]
if system == "enso":
    data = simulate_enso_fields(params.samples, params.seed, progress=True, **parameters)
else:
    data = simulate_sde(system, params.samples, params.seed, **parameters)
write_netcdf(data, snakemake.output[0])
