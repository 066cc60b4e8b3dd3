# These rules take every core so that nothing runs beside them. They time one thread.
TIMED = ["psbse_x", "lorenz96"]


rule benchmark_filters:
    localrule: True
    input:
        record=unless_recorded("benchmark_filters"),
    output:
        table=f"{OUT}/benchmark.csv",
        plot=f"{OUT}/benchmark.png",
    params:
        code=script_hash("benchmark_filters"),
    log:
        f"{OUT}/logs/benchmark_filters.log",
    threads: os.cpu_count()
    priority: 2
    resources:
        local_jobs=1,
    script:
        "../scripts/benchmark_filters.py"


rule benchmark_scaling:
    localrule: True
    input:
        **{
            name: [data_file(name, "train"), data_file(name, "test"), model_file(name, "cgkn"), model_file(name, "dnn")]
            for name in TIMED
        },
        readings=[case_models("ks_moving")[0], case_file("ks_moving", "test.nc")],
        record=unless_recorded("benchmark_scaling"),
    output:
        f"{OUT}/scaling.csv",
    params:
        experiments={
            name: settings.regime(config, EXPERIMENTS[name]["system"]) | {"observed": EXPERIMENTS[name]["observed"]}
            for name in TIMED
        },
        code=script_hash("benchmark_scaling"),
    log:
        f"{OUT}/logs/benchmark_scaling.log",
    threads: os.cpu_count()
    resources:
        local_jobs=1,
    script:
        "../scripts/benchmark_scaling.py"


rule benchmark_fields:
    """It writes 2.4 GB to the temporary folder, and lets dask use its threads."""
    localrule: True
    input:
        record=unless_recorded("benchmark_fields"),
    output:
        f"{OUT}/large_fields.csv",
    params:
        code=script_hash("benchmark_fields"),
    log:
        f"{OUT}/logs/benchmark_fields.log",
    threads: os.cpu_count()
    resources:
        local_jobs=1,
    script:
        "../scripts/benchmark_fields.py"


rule benchmark_grids:
    localrule: True
    input:
        record=unless_recorded("benchmark_grids"),
    output:
        f"{OUT}/local_grids.csv",
    params:
        code=script_hash("benchmark_grids"),
    log:
        f"{OUT}/logs/benchmark_grids.log",
    threads: os.cpu_count()
    resources:
        local_jobs=1,
    script:
        "../scripts/benchmark_grids.py"


rule project_cost:
    localrule: True
    input:
        train=data_of("train"),
        record=unless_recorded("project_cost"),
    output:
        f"{OUT}/paper_cost/{{experiment}}.csv",
    params:
        observed=observed,
        recipe=published_recipe,
        code=script_hash("project_cost"),
    log:
        f"{OUT}/logs/project_cost/{{experiment}}.log",
    threads: os.cpu_count()
    resources:
        local_jobs=1,
    script:
        "../scripts/project_cost.py"
