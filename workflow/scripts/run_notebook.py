from job import begin
from papermill_runner import run_notebook

begin(snakemake)
stem = snakemake.output[0].rpartition(".")[0]
parameters = snakemake.params.parameters | {"output": stem}
run_notebook(snakemake.input.notebook, snakemake.log.notebook, parameters)
