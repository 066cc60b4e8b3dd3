"""The anchored method and the band with one part left out at a time, on training rows alone."""


rule ablate_guards:
    input:
        train=rules.prepare_case.output.train,
        record=unless_recorded("ablate_guards"),
    output:
        f"{CASE}/{{ablation}}_seed{{seed}}.csv",
    wildcard_constraints:
        ablation="guards|band_terms",
    params:
        warm_up=case_warm_up,
        rows=config["guards"]["rows"],
        settings=COMPARED["cgkn"],
        code=script_hash("ablate_guards"),
    log:
        f"{OUT}/logs/comparisons/{{case}}/{{ablation}}_seed{{seed}}.log",
    resources:
        **needs("train", partition=False),
    script:
        "../scripts/ablate_guards.py"


rule gather_guards:
    localrule: True
    input:
        tables=expand(
            rules.ablate_guards.output,
            case=[case for case in config["guards"]["cases"] if case not in ABSENT],
            seed=config["seeds"],
            allow_missing=True,
        ),
        record=unless_recorded("gather_guards"),
    output:
        f"{OUT}/{{ablation}}.csv",
    wildcard_constraints:
        ablation="guards|band_terms",
    params:
        code=script_hash("join_results"),
    log:
        f"{OUT}/logs/comparisons/{{ablation}}.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/join_results.py"
