"""The clock and the memory gauge."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")
MOST_REPEATS, REPEAT_SECONDS = 5, 4.0


def timed(
    run: Callable[[], _Result], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, _Result]:
    """The seconds that `run` takes, and its result."""
    began = clock()
    result = run()
    return clock() - began, result


def core_seconds(run: Callable[[], _Result]) -> tuple[float, _Result]:
    """The same in processor time, which other jobs on the machine hardly change."""
    return timed(run, time.process_time)


def best_time(run: Callable[[], _Result]) -> tuple[float, _Result]:
    """The least core-seconds of a few runs, fewer if they are long, and the last one's result."""
    times: list[float] = []
    while True:
        seconds, result = core_seconds(run)
        times.append(seconds)
        if len(times) == MOST_REPEATS or sum(times) > REPEAT_SECONDS:
            return min(times), result
        del result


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
