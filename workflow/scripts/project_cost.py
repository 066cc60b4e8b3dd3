import pandas as pd
from job import begin

from cgkn.recipe import Recipe
from cgkn.replication.benchmarks.paper_cost import project_cost
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.result_files import write_results

begin(snakemake)
record = load_record(snakemake.input.train, snakemake.params.observed)
cost = project_cost(record, Recipe(**snakemake.params.recipe))
write_results(
    pd.DataFrame([{"experiment": snakemake.wildcards.experiment} | cost]), snakemake.output[0]
)
