"""The conditional Gaussian filter: one entry point that picks the fastest form."""

from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import STEPS, loop_filter
from cgkn.filters.scan import scan_filter
from cgkn.filters.steps import Filtered, Gaussian, Steps


def run_filter(
    steps: Steps, start: Gaussian, scheme: str = "discrete", keep_covariances: bool = False
) -> Filtered:
    """Filter with the always-positive "discrete" scheme, or with the paper's "euler"."""
    if scheme not in STEPS:
        raise ValueError(f"Unknown filter scheme {scheme!r}; use 'discrete' or 'euler'.")
    if steps.y.device.type == "cpu":
        return compiled_filter(steps, start, keep_covariances, scheme)
    if scheme == "discrete":
        return scan_filter(steps, start, keep_covariances)
    # Euler's step is quadratic in P, so it has no associative form.
    return loop_filter(steps, start, keep_covariances, scheme)
