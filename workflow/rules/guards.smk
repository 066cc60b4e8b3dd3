"""The anchored method with one part left out at a time, on the comparison's training rows."""


rule ablate_guards:
    input:
        train=rules.prepare_case.output.train,
        record=unless_recorded("ablate_guards"),
    output:
        f"{CASE}/guards_seed{{seed}}.csv",
    params:
        warm_up=case_warm_up,
        rows=config["guards"]["rows"],
        settings=COMPARED["cgkn"],
        code=script_hash("ablate_guards"),
    log:
        f"{OUT}/logs/comparisons/{{case}}/guards_seed{{seed}}.log",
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
        ),
        record=unless_recorded("gather_guards"),
    output:
        f"{OUT}/guards.csv",
    params:
        code=script_hash("join_results"),
    log:
        f"{OUT}/logs/comparisons/guards.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/join_results.py"
