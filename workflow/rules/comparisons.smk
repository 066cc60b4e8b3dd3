rule prepare_case:
    input:
        sources=case_sources,
        record=unless_recorded("prepare_case"),
    output:
        train=f"{CASE}/train.nc",
        test=f"{CASE}/test.nc",
    params:
        rows=lambda wildcards: [COMPARED["cases"][wildcards.case][part] for part in ("train", "test")],
        code=code_hash("workflow/scripts/prepare_case.py", without=other_systems("enso", "kuramoto")),
    log:
        f"{OUT}/logs/comparisons/{{case}}/data.log",
    resources:
        **needs("simulate"),
    script:
        "../scripts/prepare_case.py"


rule compare_cgkn:
    input:
        train=rules.prepare_case.output.train,
        test=rules.prepare_case.output.test,
        record=unless_recorded("compare_cgkn"),
    output:
        scores=f"{CASE}/cgkn_seed{{seed}}.csv",
        model=f"{CASE}/model_seed{{seed}}.cgkn",
    params:
        warm_up=case_warm_up,
        settings=COMPARED["cgkn"],
        code=code_hash("workflow/scripts/compare.py", without=other_systems("enso", "kuramoto")),
    log:
        f"{OUT}/logs/comparisons/{{case}}/cgkn_seed{{seed}}.log",
    resources:
        **needs("train"),
        **needs_gpu(),
    script:
        "../scripts/compare.py"


rule compare_peer:
    input:
        train=rules.prepare_case.output.train,
        test=rules.prepare_case.output.test,
        source=true_filter_source,
        record=unless_recorded("compare_peer"),
    output:
        scores=f"{CASE}/{{method}}_seed{{seed}}.csv",
    wildcard_constraints:
        method="ridge|lstm|learned_enkf|paper_ring|interpolation|neighbours|dineof|true",
    params:
        warm_up=case_warm_up,
        settings=lambda wildcards: COMPARED.get(wildcards.method, {}),
        code=code_hash("workflow/scripts/compare.py", without=other_systems("enso", "kuramoto")),
    log:
        f"{OUT}/logs/comparisons/{{case}}/{{method}}_seed{{seed}}.log",
    resources:
        **needs("train", partition=False),
    script:
        "../scripts/compare.py"


rule gather_comparisons:
    localrule: True
    input:
        scores=comparison_files,
        record=unless_recorded("gather_comparisons"),
    output:
        f"{OUT}/comparisons.csv",
    params:
        absent=ABSENT,
        development=[case for case, entry in COMPARED["cases"].items() if entry.get("development")],
        code=script_hash("gather_comparisons"),
    log:
        f"{OUT}/logs/gather_comparisons.log",
    resources:
        local_jobs=1,
    script:
        "../scripts/gather_comparisons.py"


THERMOCLINE = drawn_files("enso_field", "train", "test")
TURBULENCE = drawn_files("kolmogorov", "test")


rule draw_thermocline:
    localrule: True
    input:
        **THERMOCLINE,
        notebook=ancient(CHECKOUT / "notebooks/thermocline.ipynb"),
        record=unless_recorded("draw_thermocline"),
    output:
        figure_outputs("thermocline", {"name": "thermocline", "caption": COMPARED["caption"]}),
    params:
        files=THERMOCLINE,
        parameters=LOOK,
        code=notebook_hash("notebooks/thermocline.ipynb"),
    log:
        f"{OUT}/logs/notebooks/thermocline.log",
        notebook=f"{OUT}/notebooks/thermocline.ipynb",
    resources:
        local_jobs=1,
    script:
        "../scripts/run_notebook.py"


use rule draw_thermocline as draw_turbulence with:
    input:
        **TURBULENCE,
        notebook=ancient(CHECKOUT / "notebooks/turbulence.ipynb"),
        record=unless_recorded("draw_turbulence"),
    output:
        figure_outputs("turbulence", {"name": "turbulence", "caption": COMPARED["turbulence_caption"]}),
    params:
        files=TURBULENCE,
        parameters=LOOK,
        code=notebook_hash("notebooks/turbulence.ipynb"),
    log:
        f"{OUT}/logs/notebooks/turbulence.log",
        notebook=f"{OUT}/notebooks/turbulence.ipynb",


rule demonstrate:
    """A damaged record is the test part of a comparison's case, which has the models too."""
    input:
        **{
            entry["system"]: [case_file(entry["system"], "test.nc"), *case_models(entry["system"])]
            for entry in config["demonstrations"]
            if "damage" in entry
        },
        record=unless_recorded("demonstrate"),
    output:
        f"{OUT}/demonstrations.csv",
    params:
        entries=[
            entry | ({"rows": COMPARED["cases"][entry["system"]]["train"]} if "damage" in entry else {})
            for entry in config["demonstrations"]
        ],
        settings=COMPARED["cgkn"],
        code=script_hash("demonstrate"),
    log:
        f"{OUT}/logs/demonstrate.log",
    resources:
        **needs("train", partition=False),
    script:
        "../scripts/demonstrate.py"
