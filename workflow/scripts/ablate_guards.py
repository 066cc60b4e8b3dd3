from job import begin

from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.comparisons.band_terms import ablate_band
from cgkn.replication.comparisons.guards import ablate
from cgkn.replication.result_files import write_results

begin(snakemake)
params, wildcards = snakemake.params, snakemake.wildcards
plan = (
    wildcards.case,
    read_netcdf(snakemake.input.train),
    params.warm_up,
    params.rows,
    int(wildcards.seed),
)
if wildcards.ablation == "guards":
    results = ablate(*plan, device="cpu", **params.settings)
else:
    results = ablate_band(*plan, **params.settings)
write_results(results, snakemake.output[0])
