# Data come first and training second, so that no long job is left to run alone at the end.
rule simulate:
    input:
        record=unless_recorded("simulate"),
    output:
        f"{OUT}/simulations/{{system}}.nc",
    params:
        samples=lambda wildcards: sum(config["systems"][wildcards.system][part] for part in ("train", "test")),
        seed=lambda wildcards: config["systems"][wildcards.system]["seed"],
        code=script_hash("simulate"),
    log:
        f"{OUT}/logs/simulate/{{system}}.log",
    priority: 2
    resources:
        **needs("simulate"),
    script:
        "../scripts/simulate.py"


rule split:
    localrule: True
    input:
        simulation=rules.simulate.output[0],
        record=unless_recorded("split"),
    output:
        train=f"{OUT}/data/{{system}}/train.nc",
        test=f"{OUT}/data/{{system}}/test.nc",
    params:
        rows=lambda wildcards: config["systems"][wildcards.system]["train"],
        code=script_hash("split"),
    log:
        f"{OUT}/logs/split/{{system}}.log",
    priority: 2
    resources:
        local_jobs=1,
    script:
        "../scripts/split.py"


rule simulate_enso:
    """The training and test sets are separate runs. Their daily fields are too large to keep."""
    input:
        record=unless_recorded("simulate_enso"),
    output:
        temp(f"{OUT}/simulations/enso_{{part}}.nc"),
    params:
        samples=lambda wildcards: config["systems"]["enso"][wildcards.part],
        seed=lambda wildcards: config["systems"]["enso"]["seed"] + (wildcards.part == "test"),
        code=script_hash("simulate"),
    log:
        f"{OUT}/logs/simulate/enso_{{part}}.log",
    priority: 2
    resources:
        **needs("simulate"),
    script:
        "../scripts/simulate.py"


rule average_enso:
    input:
        simulation=rules.simulate_enso.output[0],
        record=unless_recorded("average_enso"),
    output:
        series=f"{OUT}/data/enso/{{part}}.nc",
        fields=f"{OUT}/data/enso/{{part}}_fields.nc",
    params:
        code=script_hash("average_enso"),
    log:
        f"{OUT}/logs/average_enso/{{part}}.log",
    priority: 2
    resources:
        **needs("simulate"),
    script:
        "../scripts/average_enso.py"


rule split_own_data:
    localrule: True
    input:
        files=lambda wildcards: EXPERIMENTS[wildcards.own]["data"],
        record=unless_recorded("split_own_data"),
    output:
        f"{OUT}/data/{{own}}/train.nc",
        f"{OUT}/data/{{own}}/test.nc",
    params:
        experiment=lambda wildcards: settings.splitting(config, wildcards.own),
        code=script_hash("split_own_data"),
    log:
        f"{OUT}/logs/split/{{own}}.log",
    priority: 2
    resources:
        local_jobs=1,
    script:
        "../scripts/split_own_data.py"
