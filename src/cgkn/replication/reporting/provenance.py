"""A run's provenance has its code, its settings, its machine and the time that it took."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cgkn.replication.reporting.jobs import Job, commit, with_earlier
from cgkn.replication.reporting.machine import hardware, versions


def _distinct(items: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """On a cluster, the trainings may have run on several kinds of node."""
    return [dict(pairs) for pairs in dict.fromkeys(tuple(item.items()) for item in items)]


def provenance(
    checkout: Path, records: Mapping[str, Job], config: Mapping[str, Any]
) -> dict[str, Any]:
    """`records` has the record of each finished job, by its result. They are summed by rule."""
    jobs = pd.DataFrame(job | {"name": Path(path).stem} for path, job in records.items())
    parts = [part for job in records.values() for part in with_earlier(job)]
    stages = jobs.groupby("rule").agg(
        jobs=("seconds", "size"),
        seconds=("seconds", "sum"),
        longest_seconds=("seconds", "max"),
        peak_mb=("peak_mb", "max"),
        began=("began", "min"),
    )
    further = [f"_seed{seed}" for seed in config["seeds"][1:]]
    repeats = jobs["name"].str.endswith(tuple(further)) & ~jobs["name"].str.startswith("cgreg")
    return {
        "commit": commit(checkout),
        "versions": versions(),
        "hardware": hardware(),
        "training_devices": sorted({part["device"] for part in parts if "device" in part}),
        "arithmetic": _distinct(part["arithmetic"] for part in parts if "arithmetic" in part),
        "first_start_to_last_end_seconds": round(
            (jobs["began"] + jobs["seconds"]).max() - jobs["began"].min()
        ),
        "first_seed_job_seconds": round(jobs["seconds"][~repeats].sum()),
        "stages": stages.sort_values("began")
        .drop(columns="began")
        .round()
        .astype(int)
        .to_dict("index"),
        "config": dict(config),
    }
