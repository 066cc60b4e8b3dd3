"""Data come first and training second, so that no long job is left to run alone at the end."""


rule simulate:
    input:
        record=unless_recorded("simulate"),
    output:
        f"{OUT}/simulations/{{system}}.nc",
    wildcard_constraints:
        system=any_of(SDE_SYSTEMS),
    params:
        regime=regime,
        samples=lambda wildcards: settings.rows(config, wildcards.system, "test")[1],
        seed=lambda wildcards: system_entry(wildcards)["seed"],
        code=lambda wildcards: system_hash("simulate", wildcards.system),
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
        f"{OUT}/data/{{system}}/{{part}}.nc",
    wildcard_constraints:
        system=any_of(SDE_SYSTEMS),
    params:
        rows=lambda wildcards: settings.rows(config, wildcards.system, wildcards.part),
        noise=observation_noise,
        code=script_hash("split"),
    log:
        f"{OUT}/logs/split/{{system}}_{{part}}.log",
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
        temp(f"{OUT}/simulations/{{system}}_{{part}}.nc"),
    wildcard_constraints:
        system=any_of(ENSO_SYSTEMS),
    params:
        regime=regime,
        samples=lambda wildcards: system_entry(wildcards)[wildcards.part],
        seed=lambda wildcards: system_entry(wildcards)["seed"] + (wildcards.part == "test"),
        code=lambda wildcards: system_hash("simulate", wildcards.system),
    log:
        f"{OUT}/logs/simulate/{{system}}_{{part}}.log",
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
        series=f"{OUT}/data/{{system}}/{{part}}.nc",
        fields=f"{OUT}/data/{{system}}/{{part}}_fields.nc",
    wildcard_constraints:
        system=any_of(ENSO_SYSTEMS),
    params:
        noise=observation_noise,
        code=system_hash("average_enso", "enso"),
    log:
        f"{OUT}/logs/average_enso/{{system}}_{{part}}.log",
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
