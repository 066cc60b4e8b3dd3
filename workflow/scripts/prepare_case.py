from pathlib import Path

from job import begin

from cgkn.io.grids.netcdf import write_netcdf
from cgkn.replication.comparisons.cases import make_case

job = begin(snakemake)
parts = make_case(snakemake.wildcards.case, [*map(Path, job["inputs"])], *snakemake.params.rows)
for part, path in zip(parts, snakemake.output, strict=True):
    write_netcdf(part, path)
