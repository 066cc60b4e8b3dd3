from pathlib import Path

from job import begin

from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.evaluation.equations import read_equations
from cgkn.replication.evaluation.scores import gather_scores
from cgkn.replication.paper.rerun import add_run
from cgkn.replication.paper.trainings import store_trainings
from cgkn.replication.reporting.snapshot import take_snapshot

begin(snakemake)
files, run, folder = snakemake.input, Path(snakemake.params.run), Path(snakemake.params.folder)
if snakemake.config["preset"] == "full":
    take_snapshot(run, folder)
else:
    store_trainings(run, folder)
    if files:
        judged = read_draws(files.runs), read_equations(files.runs)
        add_run(folder, gather_scores(files.scores), *judged, Path(files.provenance))
