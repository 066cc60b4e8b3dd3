from pathlib import Path

from job import begin

from cgkn.io.writing.results import write_result
from cgkn.replication.evaluation.datasets import split_own_data

job = begin(snakemake)
parts = split_own_data(job["inputs"], **snakemake.params.experiment)
for part, path in zip(parts, snakemake.output, strict=True):
    write_result(part.assign_attrs(preset=snakemake.config["preset"]), Path(path))
