from job import begin

from cgkn.io.grids.netcdf import read_netcdf, write_netcdf
from cgkn.replication.evaluation.noise import with_observation_noise

begin(snakemake)
data = read_netcdf(snakemake.input.simulation).assign_attrs(preset=snakemake.config["preset"])
data = with_observation_noise(data, snakemake.params.noise)
write_netcdf(data.isel(time=slice(*snakemake.params.rows)), snakemake.output[0])
