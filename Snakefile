"""From simulation to every table and figure of the CGKN paper. README.md lists the targets."""

from snakemake.utils import min_version

min_version("9.17.3")


include: "workflow/rules/common.smk"
include: "workflow/rules/records.smk"
include: "workflow/rules/experiments.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/train.smk"
include: "workflow/rules/evaluate.smk"
include: "workflow/rules/sweeps.smk"
include: "workflow/rules/outputs.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/authors.smk"
include: "workflow/rules/cases.smk"
include: "workflow/rules/comparisons.smk"
include: "workflow/rules/guards.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/benchmark.smk"


onstart:
    hold_lock()
    stop_idle_scheduling()


rule all:
    default_target: True
    input:
        rules.report.output,


rule scores:
    input:
        rules.gather_scores.output,


rule ablations:
    input:
        rules.tabulate_ablations.output,


rule authors:
    input:
        rules.gather_authors.output,


rule benchmark:
    input:
        rules.benchmark_filters.output,
        rules.benchmark_scaling.output,
        rules.benchmark_fields.output,
        rules.benchmark_grids.output,


rule comparisons:
    input:
        COMPARISON_RESULTS,


rule guards:
    input:
        expand(rules.gather_guards.output, ablation=["guards", "band_terms"]),


rule demonstrations:
    input:
        rules.demonstrate.output,


rule paper_cost:
    input:
        expand(rules.project_cost.output, experiment=["psbse_x", "lorenz96", "enso"]),


for target, files in named_outputs().items():

    rule:
        name:
            target
        input:
            files,
