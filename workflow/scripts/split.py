from job import begin

from cgkn.io.grids.netcdf import read_netcdf, write_netcdf

begin(snakemake)
data = read_netcdf(snakemake.input.simulation).assign_attrs(preset=snakemake.config["preset"])
write_netcdf(data.isel(time=slice(snakemake.params.rows)), snakemake.output.train)
write_netcdf(data.isel(time=slice(snakemake.params.rows, None)), snakemake.output.test)
