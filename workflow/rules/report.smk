ABLATIONS = score_files(["psbse_x"], ["cgkn", *VARIANTS])
COMPARISON_RESULTS = [rules.gather_comparisons.output[0], rules.draw_thermocline.output[0]]
# What the report shows if it is there: each target, and a file that it builds.
OPTIONAL_RESULTS = [("comparisons", path) for path in COMPARISON_RESULTS]
OPTIONAL_RESULTS.append(("authors", rules.gather_authors.output[0]))


rule draw:
    localrule: True
    input:
        files=figure_inputs,
        notebook=lambda wildcards: ancient(CHECKOUT / figure_notebook(wildcards)),
        record=unless_recorded("draw"),
    output:
        multiext(f"{OUT}/figures/{{figure}}", ".png", ".pdf"),
    params:
        parameters=figure_parameters,
        code=lambda wildcards: notebook_hash(figure_notebook(wildcards)),
    log:
        f"{OUT}/logs/notebooks/{{figure}}.log",
        notebook=f"{OUT}/notebooks/{{figure}}.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


rule tabulate:
    localrule: True
    input:
        scores=table_scores,
        notebook=ancient(CHECKOUT / "notebooks/table.ipynb"),
        record=unless_recorded("tabulate"),
    output:
        multiext(f"{OUT}/tables/{{table}}", ".md", ".csv", ".tex"),
    params:
        parameters=lambda wildcards: table_parameters(
            table_scores(wildcards), config["tables"][wildcards.table]["caption"]
        ),
        code=notebook_hash("notebooks/table.ipynb"),
    log:
        f"{OUT}/logs/notebooks/{{table}}.log",
        notebook=f"{OUT}/notebooks/{{table}}.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


rule tabulate_ablations:
    localrule: True
    input:
        scores=ABLATIONS,
        notebook=ancient(CHECKOUT / "notebooks/table.ipynb"),
        record=unless_recorded("tabulate_ablations"),
    output:
        multiext(f"{OUT}/tables/ablations", ".md", ".csv", ".tex"),
    params:
        parameters=table_parameters(ABLATIONS, "CGKN on psbse_x with one thing changed (NRMSE)."),
        code=notebook_hash("notebooks/table.ipynb"),
    log:
        f"{OUT}/logs/notebooks/ablations.log",
        notebook=f"{OUT}/notebooks/ablations.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


rule report:
    localrule: True
    input:
        optional=lambda wildcards: [file for result in OPTIONAL_RESULTS for file in optional_result(*result)],
        scores=rules.gather_scores.output[0],
        claims=rules.judge_claims.output[0],
        regressions=[evaluations(name, "cgreg", "nc")[0] for name in EXPERIMENTS],
        tables=expand(rules.tabulate.output, table=config["tables"]),
        figures=expand(rules.draw.output[0], figure=config["figures"]),
        pdfs=expand(rules.draw.output[1], figure=config["figures"]),
        record=unless_recorded("report"),
    output:
        report=f"{OUT}/report.html",
        provenance=f"{OUT}/provenance.json",
    params:
        settings=RECORDED,
        code=code_hash(
            "workflow/scripts/report.py",
            "src/cgkn/replication/reporting/report.html",
            "results/reference/scores.csv",
            "results/reference/paper/scores.csv",
            "results/reference/paper/claims.csv",
        ),
    log:
        f"{OUT}/logs/report.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/report.py"


rule record_rerun:
    """The provenance of the scores that the paper preset adds to its snapshot."""
    localrule: True
    input:
        scores=lambda wildcards: finished_evaluations(),
        record=unless_recorded("record_rerun"),
    output:
        f"{OUT}/rerun/provenance.json",
    params:
        settings=RECORDED,
        code=script_hash("record_rerun"),
    log:
        f"{OUT}/logs/record_rerun.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/record_rerun.py"


rule snapshot:
    """Copy the run to results/reference. That is no output, so it can never satisfy a rule."""
    localrule: True
    input:
        unpack(snapshot_sources),
    params:
        run=OUT,
        folder=lambda wildcards: SNAPSHOTS[config["preset"]],
        code=script_hash("snapshot"),
    log:
        f"{OUT}/logs/snapshot.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/snapshot.py"
