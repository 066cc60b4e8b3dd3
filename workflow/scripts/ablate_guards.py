from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.comparisons.guards import ablate
from cgkn.replication.result_files import write_results

begin(snakemake)
params, wildcards = snakemake.params, snakemake.wildcards
train = read_netcdf(snakemake.input.train)
plan = params.warm_up, params.rows, int(wildcards.seed)
write_results(
    ablate(wildcards.case, train, *plan, device="cpu", **params.settings), snakemake.output[0]
)
