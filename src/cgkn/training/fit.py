"""From a record to a model that is ready to save. The API and the workflow both start here."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from cgkn.devices import cpu_threads, resolve_device
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.io.timeline import find_grid
from cgkn.models.base import Spec
from cgkn.models.file import Fitted
from cgkn.recipe import Recipe
from cgkn.training.defaults import default_recipe
from cgkn.training.limits import check_columns
from cgkn.training.stages import fit_model


def derive_recipe(record: Record, settings: Mapping[str, Any]) -> Recipe:
    """`settings`, completed from the record."""
    check_columns(record.names, record.values)
    reserved = {"time", "gap", *(f"{name}_std" for name in record.names)}
    if clashes := sorted(reserved & {*record.names}):
        raise CGKNError(f"Results have their own column {clashes[0]!r}. Rename it or leave it out.")
    return default_recipe(record.values, len(record.observed), settings)


def fit_record(
    record: Record,
    kind: str,
    recipe: Recipe,
    *,
    seed: int,
    device: str,
    threads: int,
    checkpoint: Path | None,
    progress: bool,
    code: str = "",
) -> Fitted:
    """Fit a model of the given kind and, beside a CGKN, the linear baseline."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**32:
        raise CGKNError(f"The seed must be a whole number from 0 to 2³² − 1, not {seed!r}.")
    spec, linear = Spec(kind, record.observed, record.hidden, recipe), None
    with cpu_threads(threads):
        target = resolve_device(device)
        model = fit_model(spec, record.values, int(seed), target, checkpoint, code, progress)
        if kind == "cgkn":
            plain = replace(
                recipe, layout="dense", scheme="discrete", discrete_time=True, standardise=True,
                correlated_noise=True, initial_variance=1.0, sigma1=0.0, sigma2=0.0,
            )  # fmt: skip
            linear = fit_model(replace(spec, kind="linear", recipe=plain), record.values)
    step = find_grid(record.times)[0]
    assert step is not None
    return Fitted(
        model, linear, step, record.units, np.nanmean(record.values, 0).tolist(), int(seed)
    )
