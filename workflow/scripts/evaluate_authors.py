from pathlib import Path

from job import begin

from cgkn.recipe import Recipe
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.paper.authors import authors_model, evaluate_authors
from cgkn.replication.result_files import write_results

begin(snakemake)
files, params = snakemake.input, snakemake.params
train, test = (load_record(path, params.observed) for path in (files.train, files.test))
model = authors_model(train, Recipe(**params.recipe), [*map(Path, files.weights)])
rows = evaluate_authors(model, test, params.leads).rows(snakemake.wildcards.experiment, "cgkn")
write_results(rows.assign(preset=snakemake.config["preset"]), snakemake.output[0])
