from pathlib import Path

import pandas as pd
from code_hash import ROOT
from job import begin

from cgkn.io.writing.atomic import write_text
from cgkn.replication.comparisons.table import read_comparisons
from cgkn.replication.evaluation.equations import read_equations
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.reporting.jobs import lineage
from cgkn.replication.reporting.page import render_report
from cgkn.replication.reporting.provenance import provenance
from cgkn.replication.result_files import write_facts

begin(snakemake)
config = snakemake.params.settings
# The jobs of the optional targets are no part of a run's time.
jobs = lineage([snakemake.input.scores, *snakemake.input.tables, *snakemake.input.figures])
facts = provenance(ROOT, jobs, config)
figures = {
    Path(png): config["figures"][Path(png).stem]["caption"] for png in snakemake.input.figures
}
optional = {Path(path).stem: path for path in snakemake.input.optional}
for name, key in {"thermocline": "caption", "turbulence": "turbulence_caption"}.items():
    if name in optional:
        figures[Path(optional[name])] = config["comparisons"][key]
page = render_report(
    read_scores(snakemake.input.scores),
    pd.read_csv(snakemake.input.claims),
    config["tables"],
    figures,
    read_equations(snakemake.input.regressions),
    facts,
    ROOT / "results/reference",
    read_comparisons(optional["comparisons"]) if "comparisons" in optional else None,
    read_scores(optional["authors"]) if "authors" in optional else None,
)
write_facts(facts, snakemake.output.provenance)
write_text(snakemake.output.report, page)
