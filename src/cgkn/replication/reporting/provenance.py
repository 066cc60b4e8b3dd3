"""Where a run came from: the code, the settings, the machine and the time it took."""

import json
import platform
import subprocess
from collections.abc import Iterable, Mapping
from fnmatch import fnmatch
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import cgkn
from cgkn.replication.reporting.machine import hardware

PACKAGES = (
    "torch",
    "numba",
    "numpy",
    "scipy",
    "pandas",
    "xarray",
    "matplotlib",
    "snakemake",
    "papermill",
)
# The jobs of the optional targets, and those that they start again, are no part of a run's time.
APART = (
    "authors/*",
    "benchmark_*",
    "comparisons/*",
    "demonstrate.*",
    "gather_comparisons.*",
    "judge_claims.*",
    "notebooks/ablations.*",
    "notebooks/thermocline.*",
    "project_cost/*",
    "report.*",
    "snapshot.*",
    "*/*/cgkn-*",
)


def _commit(checkout: Path) -> str:
    command = [
        "git",
        "-C",
        str(checkout),
        "describe",
        "--always",
        "--dirty",
        "--abbrev=12",
        "--exclude=*",
    ]
    try:
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def _jobs(logs: Path) -> pd.DataFrame:
    paths = [
        path
        for path in sorted(logs.rglob("*.json"))
        if not any(fnmatch(path.relative_to(logs).as_posix(), pattern) for pattern in APART)
    ]
    return pd.DataFrame(json.loads(path.read_text()) | {"name": path.stem} for path in paths)


def _distinct(items: Iterable[dict[str, str]]) -> list[dict[str, str]]:
    """On a cluster, the trainings may have run on several kinds of node."""
    return [dict(pairs) for pairs in dict.fromkeys(tuple(item.items()) for item in items)]


def provenance(checkout: Path, logs: Path, config: Mapping[str, Any]) -> dict[str, Any]:
    """`logs` holds a JSON record of each finished job. They are summed for each rule."""
    jobs = _jobs(logs)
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
        "commit": _commit(checkout),
        "versions": {"cgkn": cgkn.__version__, "python": platform.python_version()}
        | {name: version(name) for name in PACKAGES},
        "hardware": hardware(),
        "training_devices": sorted(jobs["device"].dropna().unique()),
        "arithmetic": _distinct(jobs.get("arithmetic", pd.Series()).dropna()),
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
