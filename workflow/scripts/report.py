from pathlib import Path

from code_hash import ROOT
from job import begin

from cgkn.io.atomic import write_text
from cgkn.replication.provenance import provenance, write_provenance
from cgkn.replication.report import render_report
from cgkn.replication.scores import read_scores

begin(snakemake)
config = snakemake.params.settings
facts = provenance(ROOT, Path(snakemake.log[0]).parent, config)
figures = {
    Path(png): config["figures"][Path(png).stem]["caption"] for png in snakemake.input.figures
}
snapshot = ROOT / "results/reference/scores.csv"
page = render_report(
    read_scores(snakemake.input.scores), config["tables"], figures, facts, snapshot
)
write_provenance(facts, snakemake.output.provenance)
write_text(snakemake.output.report, page)
