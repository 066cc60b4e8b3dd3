"""Sweeps over one setting. Each value is an experiment of its own, which `resolution` has added."""


rule gather_sweep:
    localrule: True
    input:
        scores=lambda wildcards: [run["scores"] for run in sweep_runs(wildcards)],
        record=unless_recorded("gather_sweep"),
    output:
        report(f"{OUT}/sweeps/{{sweep}}.csv", category="Sweeps", labels={"table": "{sweep}"}),
    params:
        setting=lambda wildcards: config["sweeps"][wildcards.sweep]["setting"],
        runs=sweep_runs,
        code=script_hash("gather_sweep"),
    log:
        f"{OUT}/logs/sweeps/{{sweep}}.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/gather_sweep.py"
