"""What the rules of an experiment read: its system, its models and their scores."""


def regime(wildcards):
    return settings.regime(config, wildcards.system)


def system_entry(wildcards):
    return config["systems"][wildcards.system]


def observation_noise(wildcards):
    return system_entry(wildcards).get("observation_noise", 0)


def model_class(wildcards):
    return settings.model_class(config, wildcards.model)


def class_file(wildcards):
    return (model_class(wildcards) or [])[:1]


def training_hash(wildcards):
    return code_hash("workflow/scripts/train.py", *map(os.path.abspath, class_file(wildcards)))


def system_of(wildcards):
    return EXPERIMENTS[wildcards.experiment]["system"]


def enso_files(wildcards):
    """The true ENSO model's ensembles start from the training set and from the fields."""
    names = ("train", "train_fields", "test_fields") if system_of(wildcards) in ENSO_SYSTEMS else ()
    return [data_file(wildcards.experiment, name) for name in names]


def sweep_runs(wildcards):
    sweep = config["sweeps"][wildcards.sweep]
    return [
        {"value": value, "seed": seed, "scores": path}
        for value, experiment in zip(sweep["values"], sweep["experiments"])
        for model in sweep["models"]
        for seed, path in evaluations_by_seed(experiment, model, "csv", sweep["seeds"]).items()
    ]
