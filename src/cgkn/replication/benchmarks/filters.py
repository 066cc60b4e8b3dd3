"""The compiled filter against two peers, on the same arrays, in float64, on one thread."""

import logging
import os
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd
import torch

from cgkn.errors import CGKNError
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import loop_filter
from cgkn.models.steps import Coefficients, Gaussian, Noise, Steps, discretise, to_dense
from cgkn.replication.benchmarks.meters import best_times, timed

# Sites, observed and latent variables for each site, and steps.
SIZES = {"psbse": (1, 1, 10, 2000), "enso": (1, 4, 10, 2000), "lorenz96": (20, 1, 6, 100)}
# The system, the scheme, and whether to take the gradient.
CASES = {
    f"{system}_{task}": (system, "discrete", task == "gradient")
    for system in SIZES
    for task in ("filter", "gradient")
} | {f"{system}_euler_gradient": (system, "euler", True) for system in ("psbse", "lorenz96")}
AGREEMENT = 1e-5
# A run gives the means or, for a gradient case, the gradients of their squares for y, H, A and b.
Run = Callable[[], list[Any]]
_log = logging.getLogger("cgkn")


def random_problem(
    sites: int, observed: int, latent: int, steps: int, seed: int = 0, growth: float = -1.0
) -> tuple[Steps, Gaussian]:
    """Random time-varying coefficients, with `growth` added to the diagonal of g₂."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> torch.Tensor:
        return torch.randn(*shape, generator=generator, dtype=torch.float64)

    m, n, dt = sites * observed, sites * latent, 0.01
    widths = (3 * latent, 5 * latent) if sites > 1 else (latent, latent)
    g1, g2 = normal(steps, sites, observed, widths[0]), normal(steps, sites, latent, widths[1])
    g2.diagonal((widths[1] - latent) // 2, -2, -1).add_(growth)
    coefficients = Coefficients(normal(steps, m), g1, normal(steps, n), g2)
    noise = Noise(0.3 + normal(m).abs(), 0.3 + normal(n).abs())
    start = Gaussian(normal(n), 0.01 * torch.eye(n, dtype=torch.float64))
    return discretise(coefficients, 0.1 * normal(steps, m), noise, dt), start


def _torch_run(form: Callable[..., Any], steps: Steps, start: Gaussian, gradient: bool) -> Run:
    def run() -> list[Any]:
        series = [array.detach().requires_grad_(gradient) for array in steps[:4]]
        means = form(Steps(*series, steps.R, steps.Q), start).means  # type: ignore[call-arg]
        return list(torch.autograd.grad(means.square().sum(), series)) if gradient else [means]

    return run


def _dynamax_run(steps: Steps, start: Gaussian, gradient: bool) -> Run:
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params

    jax.config.update("jax_enable_x64", True)
    y, H, A, b, R, Q, mean, covariance = (jax.numpy.asarray(a.numpy()) for a in (*steps, *start))

    def means(y: Any, H: Any, A: Any, b: Any) -> Any:
        # dynamax numbers a transition by the step that it arrives at.
        weights, bias = (lambda t: A[t - 1]), (lambda t: b[t - 1])
        system = make_lgssm_params(mean, covariance, weights, Q, H, jax.numpy.diag(R), bias)
        return jax.numpy.einsum("tij,tj->ti", A, lgssm_filter(system, y).filtered_means) + b

    def wanted(*series: Any) -> Any:
        return jax.grad(lambda s: (means(*s) ** 2).sum())(series) if gradient else [means(*series)]

    compiled = jax.jit(wanted)
    series = (y, H[:, 0], A[:, 0], b)
    return lambda: list(jax.block_until_ready(compiled(*series)))


def _disagreement(ours: list[Any], theirs: list[Any], n: int) -> float:
    """The largest relative difference. Of a dense gradient, only the band can be compared."""
    worst = []
    for mine, other in zip(ours, theirs, strict=True):
        on_band = to_dense(torch.ones_like(mine), n).numpy() if mine.ndim == 4 else 1.0
        dense = (to_dense(mine, n) if mine.ndim == 4 else mine).numpy()
        difference = dense - on_band * np.asarray(other).reshape(dense.shape)
        worst.append(np.abs(difference).max() / np.abs(dense).max())
    return float(np.max(worst))


def _time_case(case: str, with_dynamax: bool) -> Iterator[dict[str, Any]]:
    """A row for each peer. dynamax has no Euler scheme."""
    system, scheme, gradient = CASES[case]
    steps, start = random_problem(*SIZES[system])
    n, length = len(start.mean), len(steps.y)
    dense = steps._replace(H=to_dense(steps.H, n)[:, None], A=to_dense(steps.A, n)[:, None])
    runs = {
        "cgkn": _torch_run(partial(compiled_filter, scheme=scheme), steps, start, gradient),
        "torch_loop": _torch_run(partial(loop_filter, scheme=scheme), dense, start, gradient),
    }
    if with_dynamax and scheme == "discrete":
        runs["dynamax"] = _dynamax_run(dense, start, gradient)
    first = {name: timed(run) for name, run in runs.items()}
    gaps = {name: _disagreement(first["cgkn"][1], first[name][1], n) for name in [*runs][1:]}
    if not all(gap < AGREEMENT for gap in gaps.values()):
        raise CGKNError(f"The filters disagree on {case}: {gaps}.")
    best = pd.Series(best_times(runs))
    _log.info("%s, µs a step: %s", case, (best / length * 1e6).round(2).to_dict())
    for peer, gap in gaps.items():
        yield {
            "case": case,
            "peer": peer,
            "speedup": best[peer] / best["cgkn"],
            "cgkn_us_per_step": best["cgkn"] / length * 1e6,
            "peer_us_per_step": best[peer] / length * 1e6,
            "cgkn_compile_s": max(0, first["cgkn"][0] - best["cgkn"]),
            "peer_compile_s": max(0, first[peer][0] - best[peer]),
            "difference": gap,
        }


def run_benchmark() -> pd.DataFrame:
    """Call this in a process of its own: it keeps that process to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ.update(JAX_PLATFORMS="cpu", XLA_FLAGS="--xla_cpu_multi_thread_eigen=false")
    torch.set_num_threads(1)
    with_dynamax = find_spec("dynamax") is not None
    if not with_dynamax:
        _log.warning("dynamax is not installed, so it is left out. See envs/benchmark.txt.")
    return pd.DataFrame(row for case in CASES for row in _time_case(case, with_dynamax))
