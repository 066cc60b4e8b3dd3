"""The cases of the comparison, and their files."""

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


def true_filter_source(wildcards):
    return ENSO_FIELDS[0] if wildcards.case == "enso_field" else f"{CASE}/train.nc".format(**wildcards)
