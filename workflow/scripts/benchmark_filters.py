from job import begin

from cgkn.plotting.style import save
from cgkn.replication.benchmarks.filters import run_benchmark
from cgkn.replication.figures.speedups import speedup_figure
from cgkn.replication.files import write_results
from cgkn.replication.machine import hardware

begin(snakemake)
table = run_benchmark()
write_results(table.assign(hardware=hardware()), snakemake.output.table)
save(speedup_figure(table), snakemake.output.plot)
