rule evaluate:
    input:
        model=rules.train.output[0],
        test=data_of("test"),
        record=unless_recorded("evaluate"),
    output:
        scores=f"{OUT}/evaluations/{{experiment}}/{{model}}_seed{{seed}}.csv",
        series=f"{OUT}/evaluations/{{experiment}}/{{model}}_seed{{seed}}.nc",
    params:
        observed=observed,
        leads=lambda wildcards: settings.leads(config, wildcards.experiment),
        model_class=model_class,
        code=script_hash("evaluate"),
    log:
        f"{OUT}/logs/evaluate/{{experiment}}/{{model}}_seed{{seed}}.log",
    resources:
        **needs("evaluate"),
    script:
        "../scripts/evaluate.py"


rule evaluate_truth:
    input:
        test=data_of("test"),
        enso=enso_files,
        record=unless_recorded("evaluate_truth"),
    output:
        scores=f"{OUT}/evaluations/{{experiment}}/true.csv",
        series=f"{OUT}/evaluations/{{experiment}}/true.nc",
    params:
        regime=lambda wildcards: settings.regime(config, system_of(wildcards)),
        observed=observed,
        protocol=lambda wildcards: settings.protocol(config, wildcards.experiment),
        truth=config["truth"],
        code=lambda wildcards: system_hash("evaluate_truth", system_of(wildcards)),
    log:
        f"{OUT}/logs/evaluate/{{experiment}}/true.log",
    resources:
        **needs("evaluate"),
    script:
        "../scripts/evaluate_truth.py"


rule evaluate_baselines:
    localrule: True
    input:
        train=data_of("train"),
        test=data_of("test"),
        record=unless_recorded("evaluate_baselines"),
    output:
        scores=f"{OUT}/evaluations/{{experiment}}/baselines.csv",
        series=f"{OUT}/evaluations/{{experiment}}/baselines.nc",
    params:
        observed=observed,
        protocol=lambda wildcards: settings.protocol(config, wildcards.experiment),
        own_data=lambda wildcards: wildcards.experiment in OWN_DATA,
        leads=lambda wildcards: settings.leads(config, wildcards.experiment),
        code=script_hash("evaluate_baselines"),
    log:
        f"{OUT}/logs/evaluate/{{experiment}}/baselines.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/evaluate_baselines.py"


rule gather_scores:
    localrule: True
    input:
        scores=score_files(REPORTED),
        record=unless_recorded("gather_scores"),
    output:
        f"{OUT}/scores.csv",
    params:
        code=script_hash("gather_scores"),
    log:
        f"{OUT}/logs/gather_scores.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/gather_scores.py"


rule judge_claims:
    localrule: True
    input:
        scaling=lambda wildcards: optional_result("benchmark", f"{OUT}/scaling.csv"),
        scores=rules.gather_scores.output[0],
        runs=draw_files(score_files(REPORTED)),
        record=unless_recorded("judge_claims"),
    output:
        f"{OUT}/claims.csv",
    params:
        code=script_hash("judge_claims"),
    log:
        f"{OUT}/logs/judge_claims.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/judge_claims.py"
