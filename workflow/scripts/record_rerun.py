from pathlib import Path

from code_hash import ROOT
from job import begin

from cgkn.io.output import write_csv
from cgkn.replication.files import write_facts
from cgkn.replication.provenance import provenance
from cgkn.replication.scores import gather_scores

begin(snakemake)
write_csv(gather_scores(snakemake.input), snakemake.output.scores)
facts = provenance(ROOT, Path(snakemake.log[0]).parent, snakemake.params.settings)
write_facts(facts, snakemake.output.provenance)
