from job import begin

from cgkn.io.grids.netcdf import read_netcdf, write_netcdf
from cgkn.replication.evaluation.noise import with_observation_noise
from cgkn.systems.datasets import average_enso, thin_enso

begin(snakemake)
fields = read_netcdf(snakemake.input.simulation).assign_attrs(preset=snakemake.config["preset"])
series = with_observation_noise(average_enso(fields), snakemake.params.noise)
write_netcdf(series, snakemake.output.series)
write_netcdf(thin_enso(fields), snakemake.output.fields)
