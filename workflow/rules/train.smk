rule train:
    """The checkpoint lies beside the model and is no output, so a killed job leaves it behind."""
    input:
        train=data_of("train"),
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
        start_from=config["start_from"],
        code=script_hash("train"),
    log:
        f"{OUT}/logs/train/{{experiment}}/{{model}}_seed{{seed}}.log",
    threads: config["threads"]
    priority: longest_first
    resources:
        **needs("train"),
        gpu=gpus,
    script:
        "../scripts/train.py"
