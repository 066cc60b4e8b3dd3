from job import begin

from cgkn.io.grids.netcdf import read_netcdf, write_netcdf
from cgkn.replication.paper.enso_fields import reconstruct_fields

begin(snakemake)
write_netcdf(reconstruct_fields(*map(read_netcdf, snakemake.input.files)), snakemake.output[0])
