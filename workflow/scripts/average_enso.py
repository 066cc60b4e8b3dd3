from job import begin

from cgkn.io.grids.netcdf import read_netcdf, write_netcdf
from cgkn.systems.datasets import average_enso, thin_enso

begin(snakemake)
fields = read_netcdf(snakemake.input.simulation).assign_attrs(preset=snakemake.config["preset"])
write_netcdf(average_enso(fields), snakemake.output.series)
write_netcdf(thin_enso(fields), snakemake.output.fields)
