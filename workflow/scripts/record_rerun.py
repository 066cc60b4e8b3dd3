from pathlib import Path

import pandas as pd
from code_hash import ROOT
from job import begin

from cgkn.io.writing.results import write_csv
from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.evaluation.scores import gather_scores, read_scores
from cgkn.replication.paper.rerun import with_earlier_runs
from cgkn.replication.reporting.provenance import provenance
from cgkn.replication.result_files import write_facts, write_results

begin(snakemake)
committed = ROOT / "results/reference/paper"
scores, claims = with_earlier_runs(
    gather_scores(snakemake.input.scores),
    read_draws(snakemake.input.runs),
    read_scores(committed / "scores.csv"),
    pd.read_csv(committed / "claims.csv"),
)
write_csv(scores, snakemake.output.scores)
write_results(claims, snakemake.output.claims)
facts = provenance(ROOT, Path(snakemake.log[0]).parent, snakemake.params.settings)
write_facts(facts, snakemake.output.provenance)
