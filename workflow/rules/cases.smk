"""The cases of the comparison, and their files."""

COMPARED = config["comparisons"]
CASE = f"{OUT}/comparisons/{{case}}"
TRAINED_AT_RANDOM = ("cgkn", "lstm", "learned_enkf", "paper_ring")


def third_party_file(case):
    """Where a case's file is, if it needs one."""
    name = COMPARED["cases"][case].get("file")
    return name and os.path.join(external_folder(), name)


ABSENT = {
    case: entry["file"]
    for case, entry in COMPARED["cases"].items()
    if "file" in entry and not os.path.exists(third_party_file(case))
}


def case_sources(wildcards):
    if wildcards.case == "enso_field":
        return [f"{OUT}/data/enso/{part}{kind}.nc" for part in ("train", "test") for kind in ("", "_fields")]
    return third_party_file(wildcards.case) or []


@cache
def warn_of_absent_cases():
    for case, file in ABSENT.items():
        logger.warning(f"The case {case} is left out: {file} is not in CGKN_EXTERNAL_DATA.")


def comparison_files(wildcards):
    warn_of_absent_cases()
    return [
        f"{OUT}/comparisons/{case}/{method}_seed{seed}.csv"
        for case, entry in COMPARED["cases"].items()
        if case not in ABSENT
        for method in ("cgkn", *entry["peers"])
        for seed in (config["seeds"] if method in TRAINED_AT_RANDOM else [0])
    ]


def case_file(case, name):
    return f"{OUT}/comparisons/{case}/{name}"


def case_models(case):
    return [case_file(case, f"model_seed{seed}.cgkn") for seed in config["seeds"]]


def drawn_files(case, *parts):
    return {part: case_file(case, f"{part}.nc") for part in parts} | {"model": case_models(case)[0]}


def case_warm_up(wildcards):
    return COMPARED["cases"][wildcards.case]["warm_up"]


def true_filter_source(wildcards):
    return ENSO_FIELDS[:1] if (wildcards.case, wildcards.method) == ("enso_field", "true") else []
