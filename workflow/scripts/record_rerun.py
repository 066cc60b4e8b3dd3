from code_hash import ROOT
from job import begin

from cgkn.replication.reporting.jobs import lineage
from cgkn.replication.reporting.provenance import provenance
from cgkn.replication.result_files import write_facts

begin(snakemake)
jobs = lineage(snakemake.input.scores)
facts = provenance(ROOT, jobs, snakemake.params.settings)
write_facts(facts | {"jobs": jobs}, snakemake.output[0])
