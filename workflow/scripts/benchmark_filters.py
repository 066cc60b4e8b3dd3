from job import begin

from cgkn.io.output import write_csv
from cgkn.plotting.speedups import speedup_figure
from cgkn.plotting.style import save
from cgkn.replication.benchmark import run_benchmark
from cgkn.replication.provenance import hardware

begin(snakemake)
table = run_benchmark()
write_csv(table.assign(hardware=hardware(), format_version=1), snakemake.output.table)
save(speedup_figure(table), snakemake.output.plot)
