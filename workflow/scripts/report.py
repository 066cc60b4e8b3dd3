import json
from pathlib import Path

from code_hash import ROOT
from job import begin

from cgkn.io.atomic import write_text
from cgkn.replication.provenance import provenance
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
write_text(snakemake.output.provenance, json.dumps(facts, indent=1, ensure_ascii=False) + "\n")
write_text(snakemake.output.report, page)
