"""The clock and the memory gauge."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")


def timed(run: Callable[[], _Result]) -> tuple[float, _Result]:
    """The seconds that `run` takes, and its result."""
    began = time.perf_counter()
    result = run()
    return time.perf_counter() - began, result


def peak_mb(with_children: bool = False) -> float:
    """The most memory that this process, or perhaps a finished child of it, has held."""
    per_mb = 2**20 if sys.platform == "darwin" else 2**10
    status = Path("/proc/self/status")
    if status.exists():  # Unlike getrusage, this does not inherit the parent's peak.
        own = int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    children = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss if with_children else 0
    return max(own, children) / per_mb
