COMPARED = config["comparisons"]
CASE = f"{OUT}/comparisons/{{case}}"


def third_party_file(case):
    """Where a case's file is, if it needs one. The config's folder comes before the variable's."""
    folder = config.get("external_data") or os.getenv("CGKN_EXTERNAL_DATA") or "external"
    name = COMPARED["cases"][case].get("file")
    return name and os.path.join(folder, name)


ABSENT = {
    case: entry["file"]
    for case, entry in COMPARED["cases"].items()
    if "file" in entry and not os.path.exists(third_party_file(case))
}


def case_sources(wildcards):
    if wildcards.case == "enso_field":
        return [f"{OUT}/data/enso/{part}{kind}.nc" for part in ("train", "test") for kind in ("", "_fields")]
    return third_party_file(wildcards.case) or []


def comparison_files(wildcards):
    for case, file in ABSENT.items():
        logger.warning(f"The case {case} is left out: {file} is not in CGKN_EXTERNAL_DATA.")
    return [
        f"{OUT}/comparisons/{case}/{method}.csv"
        for case, entry in COMPARED["cases"].items()
        for method in ("cgkn", "ridge", "lstm", "true")
        if case not in ABSENT and (method != "true" or "file" not in entry)
    ]


def case_warm_up(wildcards):
    return COMPARED["cases"][wildcards.case]["warm_up"]


rule prepare_case:
    input:
        case_sources,
    output:
        train=f"{CASE}/train.nc",
        test=f"{CASE}/test.nc",
    params:
        rows=lambda wildcards: [COMPARED["cases"][wildcards.case][part] for part in ("train", "test")],
        code=script_hash("prepare_case"),
    log:
        f"{OUT}/logs/comparisons/{{case}}/data.log",
    resources:
        **needs("simulate"),
    conda:
        CONDA
    script:
        "../scripts/prepare_case.py"


rule compare_cgkn:
    input:
        train=rules.prepare_case.output.train,
        test=rules.prepare_case.output.test,
    output:
        scores=f"{CASE}/cgkn.csv",
        model=f"{CASE}/model.cgkn",
    params:
        warm_up=case_warm_up,
        settings=COMPARED["cgkn"],
        code=script_hash("compare"),
    log:
        f"{OUT}/logs/comparisons/{{case}}/cgkn.log",
    resources:
        **needs("train"),
        gpu=gpus,
    conda:
        CONDA
    script:
        "../scripts/compare.py"


rule compare_peer:
    input:
        train=rules.prepare_case.output.train,
        test=rules.prepare_case.output.test,
        source=lambda wildcards: ENSO_FIELDS[0] if wildcards.case == "enso_field" else f"{CASE}/train.nc".format(**wildcards),
    output:
        scores=f"{CASE}/{{method}}.csv",
    wildcard_constraints:
        method="ridge|lstm|true",
    params:
        warm_up=case_warm_up,
        settings=lambda wildcards: COMPARED.get(wildcards.method, {}),
        code=script_hash("compare"),
    log:
        f"{OUT}/logs/comparisons/{{case}}/{{method}}.log",
    resources:
        **needs("train"),
    conda:
        CONDA
    script:
        "../scripts/compare.py"


rule gather_comparisons:
    localrule: True
    input:
        comparison_files,
    output:
        f"{OUT}/comparisons.csv",
    params:
        absent=ABSENT,
        code=script_hash("gather_comparisons"),
    log:
        f"{OUT}/logs/gather_comparisons.log",
    conda:
        CONDA
    script:
        "../scripts/gather_comparisons.py"


THERMOCLINE = {
    name: f"{OUT}/comparisons/enso_field/{file}"
    for name, file in (("train", "train.nc"), ("test", "test.nc"), ("model", "model.cgkn"))
}


rule draw_thermocline:
    localrule: True
    input:
        *THERMOCLINE.values(),
        notebook=ancient(CHECKOUT / "notebooks/thermocline.ipynb"),
    output:
        multiext(f"{OUT}/figures/thermocline", ".png", ".pdf"),
    params:
        parameters=THERMOCLINE | {"watermark": config["watermark"]},
        code=notebook_hash("notebooks/thermocline.ipynb"),
    log:
        f"{OUT}/logs/notebooks/thermocline.log",
        notebook=f"{OUT}/notebooks/thermocline.ipynb",
    conda:
        CONDA
    script:
        "../scripts/run_notebook.py"


rule demonstrate:
    output:
        f"{OUT}/demonstrations.csv",
    params:
        entries=config["demonstrations"],
        settings=COMPARED["cgkn"],
        code=script_hash("demonstrate"),
    log:
        f"{OUT}/logs/demonstrate.log",
    resources:
        **needs("train"),
    conda:
        CONDA
    script:
        "../scripts/demonstrate.py"
