from job import begin
from papermill_runner import run_notebook

begin(snakemake)
files = snakemake.params.files | {"output": snakemake.output[0].rpartition(".")[0]}
run_notebook(snakemake.input.notebook, snakemake.log.notebook, files, snakemake.params.parameters)
