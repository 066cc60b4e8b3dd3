COMPARISON_RESULTS = [rules.gather_comparisons.output[0], *expand(f"{OUT}/figures/{{name}}.png", name=["thermocline", "turbulence"])]
# What the report shows if it is there: each target, and a file that it builds.
OPTIONAL_RESULTS = [("comparisons", path) for path in COMPARISON_RESULTS]
OPTIONAL_RESULTS.append(("authors", rules.gather_authors.output[0]))


rule report:
    localrule: True
    input:
        optional=lambda wildcards: [file for result in OPTIONAL_RESULTS for file in optional_result(*result)],
        scores=rules.gather_scores.output[0],
        claims=rules.judge_claims.output[0],
        regressions=[evaluations(name, "cgreg", "nc")[0] for name in REPORTED],
        tables=[f"{OUT}/tables/{name}.{kind}" for name in config["tables"] for kind in ("md", "csv", "tex")],
        figures=[f"{OUT}/figures/{name}.png" for name in REPORTED_FIGURES],
        formats=[f"{OUT}/figures/{name}.{kind}" for name in REPORTED_FIGURES for kind in FORMATS],
        record=unless_recorded("report"),
    output:
        report=report(f"{OUT}/report.html", category="Summary"),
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
