"""The authors' trained models, scored on our data. Their files are not part of this project."""


rule evaluate_authors:
    input:
        train=data_of("train"),
        test=data_of("test"),
        weights=authors_files,
        record=unless_recorded("evaluate_authors"),
    output:
        f"{OUT}/authors/{{experiment}}.csv",
    params:
        observed=observed,
        recipe=lambda wildcards: published_recipe(wildcards) | config["authors"][wildcards.experiment].get("recipe", {}),
        leads=lambda wildcards: settings.leads(config, wildcards.experiment),
        code=script_hash("evaluate_authors"),
    log:
        f"{OUT}/logs/authors/{{experiment}}.log",
    resources:
        **needs("evaluate"),
    script:
        "../scripts/evaluate_authors.py"


use rule gather_scores as gather_authors with:
    input:
        scores=expand(rules.evaluate_authors.output, experiment=config["authors"]),
        record=unless_recorded("gather_authors"),
    output:
        f"{OUT}/authors.csv",
    log:
        f"{OUT}/logs/authors/gather.log",
