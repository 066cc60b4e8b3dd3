"""The record of a job, which lies beside its first result and says what made that result.

A record has the job's `rule`, `wildcards`, `settings` and `inputs`, the `commit` and the
`hardware`. Once the job has succeeded it has its `seconds` too, and the `digests` of its inputs and
results. If the job went on from the work of other jobs, as an interrupted training does, their
records are its `earlier` ones.
"""

import hashlib
import json
import os
import subprocess
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

from cgkn.io.writing.atomic import write_text

FORMAT_VERSION = 1
# These inputs are no data: a notebook counts as code, and the other only makes a job rerun.
UNRECORDED = ("notebook", "record")
# Reading a larger file at every start would take too long, so its size stands for it.
LARGEST_DIGESTED = 2**28
Job = dict[str, Any]
Location = str | os.PathLike[str]


def record_path(result: Location) -> Path:
    return Path(f"{os.fspath(result)}.json")


def write_record(job: Job, result: Location) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **job}, indent=1, ensure_ascii=False)
    write_text(record_path(result), text + "\n")


def read_record(result: Location) -> Job:
    """The record is empty if it is absent or damaged."""
    try:
        return dict(json.loads(record_path(result).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return {}


@cache
def _digest(path: Path, size: int, changed: int) -> str:
    if size > LARGEST_DIGESTED:
        return f"{size} bytes"
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def file_digest(location: Location) -> str:
    """The digest is empty if there is no such file."""
    path = Path(location)
    return _digest(path, path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else ""


def files_unchanged(job: Job) -> bool:
    """Say whether the job has succeeded, and those of its files that exist are as it left them."""
    digests = job.get("digests")
    return bool(digests and all(file_digest(path) in ("", digests[path]) for path in digests))


def with_earlier(job: Job) -> list[Job]:
    """The jobs that did one piece of work between them, in order."""
    return [*job.get("earlier", []), {key: job[key] for key in job if key != "earlier"}]


def lineage(results: Iterable[Location]) -> dict[str, Job]:
    """The records of these results, and of all that they were made from, by path."""
    pending = [os.fspath(result) for result in results]
    found: dict[str, Job] = {}
    while pending:
        path = pending.pop(0)
        if path not in found and (job := read_record(path)):
            found[path] = job
            pending += job["inputs"]
    return found


def commit(checkout: Path) -> str:
    describe = ["describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
    try:
        return subprocess.check_output(
            ["git", "-C", checkout, *describe], stderr=subprocess.DEVNULL, text=True
        ).strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"
