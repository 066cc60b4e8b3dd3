"""The clock and the memory gauge."""

import resource
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TypeVar

from cgkn.progress import progress_bar

_Result = TypeVar("_Result")
_Key = TypeVar("_Key")
ROUNDS, ENOUGH_SECONDS = 9, 20.0


def timed(
    run: Callable[[], _Result], clock: Callable[[], float] = time.perf_counter
) -> tuple[float, _Result]:
    """The seconds that `run` takes, and its result."""
    began = clock()
    result = run()
    return clock() - began, result


def core_seconds(run: Callable[[], _Result]) -> tuple[float, _Result]:
    """Time it in processor time, which other jobs on the machine hardly change."""
    return timed(run, time.process_time)


def best_times(
    runs: Mapping[_Key, Callable[[], object]], clock: Callable[[], float] = time.perf_counter
) -> dict[_Key, float]:
    """The least seconds of each run. A long one drops out once it has had `ENOUGH_SECONDS`.

    The runs take turns, which spreads any change in the machine's speed over all of them.
    """
    times: dict[_Key, list[float]] = {key: [] for key in runs}
    with progress_bar("timing", ROUNDS, True, unit="round") as bar:
        for _ in range(ROUNDS):
            for key, run in runs.items():
                if sum(times[key]) < ENOUGH_SECONDS:
                    times[key].append(timed(run, clock)[0])
            bar.update()
    return {key: min(seconds) for key, seconds in times.items()}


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
