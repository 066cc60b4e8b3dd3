"""Refusing at once what training could not finish."""

import numpy as np

from cgkn.errors import CGKNError
from cgkn.models.base import Spec
from cgkn.recipe import Recipe
from cgkn.training.stretches import gapless_starts

FEWEST_ROWS = 100
LARGEST_DENSE_STATE = 256
LARGEST_REGRESSION = 2**29
MEMORY_BYTES = 8 * 2**30


def split_rows(recipe: Recipe, length: int) -> tuple[slice, slice]:
    """The rows that the optimiser sees, and the later ones that validate it."""
    cut = length - round(length * recipe.validation)
    return slice(0, cut), slice(cut, length)


def check_columns(names: tuple[str, ...], values: np.ndarray) -> None:
    """Every variable must vary, and enough rows must be complete."""
    for name, column in zip(names, values.T, strict=True):
        present = column[~np.isnan(column)]
        if len(column) > 1 and (not len(present) or np.ptp(present) == 0):
            state = "is constant" if len(present) else "has no values"
            raise CGKNError(
                f"The column {name!r} {state}, so nothing can be learned from it. Leave it out "
                "of the observed and hidden variables (--observed, --hidden)."
            )
    steps = len(gapless_starts(~np.isnan(values).any(1), 2))
    needed = max(FEWEST_ROWS, 5 * len(names))
    if steps + 1 < needed:
        raise CGKNError(
            f"Too few rows: {len(names)} variables need at least {needed} consecutive complete "
            f"rows, and there are {steps + bool(steps)}. Give a longer record, or leave out a "
            "variable with many gaps."
        )


def check_size(spec: Spec, rows: int) -> None:
    recipe, sites, m = spec.recipe, spec.layout.sites, len(spec.observed)
    if spec.kind == "cgreg":
        if rows * (m + 1) * len(spec.names) > LARGEST_REGRESSION and sites == 1:
            raise CGKNError(
                "CG-Reg's library would not fit in memory. Use fewer variables or rows."
            )
        return
    if spec.kind == "dnn":
        return
    n = recipe.latent * sites
    if sites == 1 and m + n > LARGEST_DENSE_STATE:
        raise CGKNError(
            f"A dense model may have {LARGEST_DENSE_STATE} observed and latent variables, not "
            f"{m} + {n}: its memory grows with their square. Lower latent, or use fewer variables."
        )
    # The tape, the coefficients and their gradients come to about five matrices a step.
    needed = 5 * recipe.filter_bits // 8 * recipe.da_windows * recipe.da_window * n * (m + n)
    if needed > MEMORY_BYTES:
        raise CGKNError(
            f"The DA loss would need about {needed / 2**30:.0f} GB, and the limit is "
            f"{MEMORY_BYTES // 2**30} GB. Lower latent, da_window or da_windows."
        )


def check_feasible(spec: Spec, values: np.ndarray) -> None:
    """Raise unless the spec can be fitted to `values` (T, variables)."""
    recipe = spec.recipe
    check_columns(spec.names, values)
    check_size(spec, len(values))
    unknown = sorted({*recipe.unscored, *recipe.thresholds} - {*spec.names})
    if unknown or not spec.scored:
        raise CGKNError(
            f"unscored and thresholds must name some of {', '.join(spec.names)}, and leave one "
            f"variable scored. Not among them: {', '.join(unknown) or 'none'}."
        )
    complete = ~np.isnan(values).any(1)
    training, validation = split_rows(recipe, len(values))
    windows = {"horizon": recipe.forecast_span}
    if spec.kind in ("cgkn", "koopnet") and recipe.da_weight:
        windows["da_window"] = recipe.da_window
    for setting, length in windows.items():
        if not len(gapless_starts(complete[training], length)):
            raise CGKNError(
                f"The training rows have no stretch of {length} without a gap. Lower {setting}."
            )
    checked = complete[validation] if recipe.validation else complete
    starts = checked[: len(checked) // recipe.horizon * recipe.horizon : recipe.horizon]
    if checked[recipe.warm_up :].sum() < 8 or not starts.any():
        raise CGKNError(
            f"The last {len(checked)} rows are for validation, and too few of them are complete. "
            "Raise validation, or lower warm_up and horizon."
        )
