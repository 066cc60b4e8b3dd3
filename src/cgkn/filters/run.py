"""The conditional Gaussian filter: one entry point that picks the fastest form."""

from cgkn.filters.banded import banded_filter
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import STEPS
from cgkn.filters.scan import scan_filter
from cgkn.models.steps import Filtered, Gaussian, Steps


def run_filter(
    steps: Steps,
    start: Gaussian,
    scheme: str = "discrete",
    keep_covariances: bool = False,
    scan: bool = True,
) -> Filtered:
    """Filter by the positive "discrete" scheme, its "banded" form, or the paper's "euler".

    On a GPU, the first may be an associative `scan`. The others have no such form, and a step at a
    time would launch thousands of operations there, so they run on the CPU.
    """
    if scheme == "banded":
        return banded_filter(steps, start, keep_covariances)
    if scheme not in STEPS:
        raise ValueError(f"Unknown filter scheme {scheme!r}; use 'discrete', 'banded' or 'euler'.")
    if scan and scheme == "discrete" and not steps.y.is_cpu:
        return scan_filter(steps, start, keep_covariances)
    return compiled_filter(steps, start, keep_covariances, scheme)
