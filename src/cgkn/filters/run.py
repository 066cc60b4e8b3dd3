"""The conditional Gaussian filter: one entry point that picks the fastest form."""

from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import euler_step, loop_filter
from cgkn.filters.scan import scan_filter
from cgkn.filters.steps import Filtered, Gaussian, Steps


def run_filter(
    steps: Steps, start: Gaussian, scheme: str = "discrete", keep_covariances: bool = False
) -> Filtered:
    """Filter with the always-positive "discrete" scheme, or with the paper's "euler"."""
    if scheme == "euler":
        return loop_filter(steps, start, keep_covariances, euler_step)
    if scheme != "discrete":
        raise ValueError(f"Unknown filter scheme {scheme!r}; use 'discrete' or 'euler'.")
    form = compiled_filter if steps.y.device.type == "cpu" else scan_filter
    return form(steps, start, keep_covariances)
