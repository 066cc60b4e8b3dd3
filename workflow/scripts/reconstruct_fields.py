from job import begin

from cgkn.io.netcdf import read_netcdf, write_netcdf
from cgkn.replication.fields import reconstruct_fields

begin(snakemake)
write_netcdf(reconstruct_fields(*map(read_netcdf, snakemake.input)), snakemake.output[0])
