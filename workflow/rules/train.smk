rule train:
    """The checkpoint lies beside the model and is no output, so a killed job leaves it behind."""
    input:
        train=data_of("train"),
        source=class_file,
        record=unless_recorded("train"),
    output:
        model=f"{OUT}/models/{{experiment}}/{{model}}_seed{{seed}}.cgkn",
        losses=f"{OUT}/models/{{experiment}}/{{model}}_seed{{seed}}_losses.csv",
    params:
        observed=observed,
        data=lambda wildcards: settings.data(config, wildcards.experiment),
        recipe=lambda wildcards: settings.recipe(config, wildcards.experiment, wildcards.model),
        own_data=lambda wildcards: wildcards.experiment in OWN_DATA,
        method=lambda wildcards: EXPERIMENTS[wildcards.experiment].get("method"),
        model_class=model_class,
        start_from=config["start_from"],
        code=training_hash,
    log:
        f"{OUT}/logs/train/{{experiment}}/{{model}}_seed{{seed}}.log",
    threads: config["threads"]
    priority: longest_first
    resources:
        **needs("train"),
        **needs_gpu(),
    script:
        "../scripts/train.py"


rule regress:
    """CG-Reg needs no GPU, so it stays out of the partition of the networks' training."""
    input:
        **rules.train.input,
    output:
        **rules.train.output,
    wildcard_constraints:
        model="cgreg",
    params:
        **rules.train.params,
    log:
        *rules.train.log,
    threads: config["threads"]
    priority: 1
    resources:
        **needs("train", partition=False),
    script:
        "../scripts/train.py"


ruleorder: regress > train
