from job import begin

from cgkn.plotting.style import save
from cgkn.replication.benchmarks.filters import run_benchmark
from cgkn.replication.paper.figures.speedups import speedup_figure
from cgkn.replication.reporting.machine import hardware
from cgkn.replication.result_files import write_results

begin(snakemake)
table = run_benchmark()
write_results(table.assign(hardware=hardware()), snakemake.output.table)
save(speedup_figure(table), snakemake.output.plot)
