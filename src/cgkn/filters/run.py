"""The conditional Gaussian filter: one entry point that picks the fastest form."""

from cgkn.filters.banded import banded_filter
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import STEPS, loop_filter
from cgkn.filters.scan import scan_filter
from cgkn.filters.steps import Filtered, Gaussian, Steps


def run_filter(
    steps: Steps, start: Gaussian, scheme: str = "discrete", keep_covariances: bool = False
) -> Filtered:
    """Filter by the positive "discrete" scheme, its "banded" form, or the paper's "euler"."""
    if scheme == "banded":
        return banded_filter(steps, start, keep_covariances)
    if scheme not in STEPS:
        raise ValueError(f"Unknown filter scheme {scheme!r}; use 'discrete', 'banded' or 'euler'.")
    if steps.y.device.type == "cpu":
        return compiled_filter(steps, start, keep_covariances, scheme)
    if scheme == "discrete":
        return scan_filter(steps, start, keep_covariances)
    # Euler's step is quadratic in P, so it has no associative form.
    return loop_filter(steps, start, keep_covariances, scheme)
