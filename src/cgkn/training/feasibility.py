"""What training could not finish is refused at once."""

from collections.abc import Callable, Sequence

import numpy as np

from cgkn.blocks import Runs
from cgkn.devices import free_memory
from cgkn.errors import CGKNError
from cgkn.io.record import Schema
from cgkn.models.base import Spec
from cgkn.training.linear.polynomials import can_fit_linear
from cgkn.training.problem import Problem
from cgkn.training.runs import gapless_starts, joined, observed_rows

FEWEST_ROWS, FEWEST_LABELS, ROWS_A_VARIABLE = 100, 30, 5
LARGEST_DENSE_STATE = 256
LARGEST_REGRESSION = 2**29
MEMORY_BYTES, SCAN_FACTOR = 8 * 2**30, 2.7


def check_columns(spec: Spec, runs: Runs, fewest_rows: int = FEWEST_ROWS) -> None:
    """Every variable must vary, and enough rows must have the observations and the truth."""
    hidden = [spec.hidden[i] for i in spec.typical_hidden]
    values = joined(runs)[:, [*range(spec.given), *(spec.given + spec.typical_hidden)]]
    names, count = (
        (*spec.observed, *spec.inputs, *spec.clock, *hidden),
        len(spec.observed) + len(hidden),
    )
    for name, column in zip(names, values.T, strict=True):
        present = column[~np.isnan(column)]
        if len(column) > 1 and name not in spec.clock and (not len(present) or not np.ptp(present)):
            state = "is constant" if len(present) else "has no values"
            raise CGKNError(
                f"The column {name!r} {state}, so nothing can be learned from it. Leave it out "
                "of the observed and hidden variables (--observed, --hidden)."
            )
    observed = observed_rows(runs, len(spec.observed))
    steps = len(gapless_starts(observed, 2))
    # Without fixed sensors no window of assimilation is trained on.
    fewest_rows = fewest_rows if spec.observed else fewest_rows // 2
    needed = max(fewest_rows, ROWS_A_VARIABLE * count // spec.sites)
    if steps + 1 < needed:
        raise CGKNError(
            f"Too few rows: {count} variables need at least {needed} consecutive rows "
            f"with every observation, and there are {steps + bool(steps)}. Give a longer record, "
            "or leave out a variable with many gaps."
        )
    labels = (~np.isnan(values[observed, spec.given :])).sum(0)
    if labels.min() < FEWEST_LABELS:
        raise CGKNError(
            f"Too few rows: {hidden[labels.argmin()]!r} has {labels.min()} values beside "
            f"observations, and needs {FEWEST_LABELS}. Give a longer record, or leave it out."
        )


def check_no_sensors(method: str, schema: Schema) -> None:
    if schema.observed:
        raise CGKNError(
            f"The method {method} has no fixed sensors. Leave out observed, and later give "
            "assimilate the sensors' values as observations of the fields."
        )


def check_record_fits(method: str, values: int) -> None:
    """The `method` holds that many `values` in memory."""
    if (needed := 8 * values) > free_memory():
        raise CGKNError(
            f"The method {method} needs about {needed / 1e9:.0f} GB of memory for this record. "
            "Give fewer rows."
        )


def da_loss_bytes(spec: Spec, on_gpu: bool) -> int:
    """The tape, the coefficients and their gradients come to about five matrices a step.

    The associative scan of a GPU keeps up to 2.6 times as much.
    """
    recipe, m = spec.recipe, len(spec.observed)
    n = recipe.architecture.latent * spec.layout.sites
    width = (
        recipe.architecture.latent * (2 * recipe.filter.localisation_radius + 5)
        if recipe.filter.localisation_radius
        else m + n
    )
    scan = SCAN_FACTOR if on_gpu and not recipe.filter.localisation_radius else 1
    return int(
        5
        * scan
        * recipe.filter.filter_bits
        / 8
        * recipe.losses.da_windows
        * recipe.losses.da_window
        * n
        * width
    )


def _check_window(problem: Problem, setting: str, length: int) -> None:
    if not len(
        gapless_starts(observed_rows(problem.training_runs, len(problem.spec.observed)), length)
    ):
        raise CGKNError(
            f"The training rows have no stretch of {length} without a gap. Lower {setting}."
        )


def check_da_loss(problem: Problem, on_gpu: bool) -> None:
    """Its covariances must fit into memory, and its window between the gaps."""
    spec, losses = problem.spec, problem.recipe.losses
    m, n = len(spec.observed), problem.recipe.architecture.latent * spec.layout.sites
    if not spec.layout.ring and m + n > LARGEST_DENSE_STATE:
        raise CGKNError(
            f"A dense model may have {LARGEST_DENSE_STATE} observed and latent variables, not "
            f"{m} + {n}: its memory grows with their square. Lower latent, or use fewer variables."
        )
    needed = da_loss_bytes(spec, on_gpu)
    if needed > MEMORY_BYTES:
        raise CGKNError(
            f"The DA loss would need about {needed / 2**30:.0f} GB, and the limit is "
            f"{MEMORY_BYTES // 2**30} GB. Lower latent, da_window or da_windows."
        )
    if losses.da_weight:
        _check_window(problem, "da_window", losses.da_window)


def check_library(problem: Problem, on_gpu: bool) -> None:
    spec, rows = problem.spec, sum(map(len, problem.runs))
    if (
        rows * (len(spec.observed) + 1) * len(spec.names) > LARGEST_REGRESSION
        and not spec.layout.ring
    ):
        raise CGKNError("CG-Reg's library would not fit in memory. Use fewer variables or rows.")


def check_single_steps(problem: Problem, on_gpu: bool) -> None:
    if not (problem.spec.layout.ring or can_fit_linear(joined(problem.runs))):
        raise CGKNError(
            f"The {problem.spec.kind} model needs consecutive rows with every variable, and there "
            "are too few. Only CGKN and KoopNet can learn from sparse truth."
        )


def check_feasible(
    problem: Problem,
    checks: Sequence[Callable[[Problem, bool], None]],
    on_gpu: bool = False,
    fewest_rows: int = FEWEST_ROWS,
) -> None:
    """Raise unless the problem passes what every method needs, and a method's own `checks`."""
    spec, recipe = problem.spec, problem.recipe
    check_columns(spec, problem.runs, fewest_rows)
    if spec.given > len(spec.observed) and spec.layout.ring:
        raise CGKNError("A ring model takes no inputs or cycles. Use the dense layout.")
    unknown = sorted({*recipe.scoring.unscored, *recipe.regression.thresholds} - {*spec.names})
    if unknown or not spec.scored:
        raise CGKNError(
            f"unscored and thresholds must name some of {', '.join(spec.names)}, and leave one "
            f"variable scored. Not among them: {', '.join(unknown) or 'none'}."
        )
    if unknown := sorted({*recipe.dynamics.mirrored} - {*spec.hidden}):
        raise CGKNError(
            f"mirrored must name some of the hidden variables, {', '.join(spec.hidden)}. "
            f"Not among them: {', '.join(unknown)}."
        )
    _check_window(problem, "horizon", recipe.forecast_span)
    for check in checks:
        check(problem, on_gpu)
    for part, name in (
        (problem.training_runs, "training"),
        (problem.validation_runs, "validation"),
    ):
        labels = sum(
            (~np.isnan(run[recipe.scoring.warm_up :, spec.given :])).sum(0) for run in part
        )
        if part and np.min(labels) < 4:
            raise CGKNError(
                f"The {name} rows hold too few values of {spec.hidden[np.argmin(labels)]!r}. "
                "Change validation, the share of the last rows that validate, or lower warm_up."
            )
