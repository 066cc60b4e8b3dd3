from pathlib import Path

from code_hash import ROOT
from job import begin

from cgkn.io.writing.results import write_csv
from cgkn.replication.evaluation.draws import read_draws
from cgkn.replication.evaluation.scores import gather_scores
from cgkn.replication.paper.claims import check_claims
from cgkn.replication.reporting.provenance import provenance
from cgkn.replication.result_files import write_facts, write_results

begin(snakemake)
scores = gather_scores(snakemake.input.scores)
write_csv(scores, snakemake.output.scores)
write_results(check_claims(scores, read_draws(snakemake.input.runs)), snakemake.output.claims)
facts = provenance(ROOT, Path(snakemake.log[0]).parent, snakemake.params.settings)
write_facts(facts, snakemake.output.provenance)
