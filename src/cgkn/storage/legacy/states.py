"""A stream's state is brought from each format to the next, without changing what it gives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cgkn.models.fitted import Fitted
from cgkn.observations.operators import Operators
from cgkn.observations.table import Observations
from cgkn.storage.legacy.format2 import Format2Calibration
from cgkn.storage.legacy.models import Arrays
from cgkn.storage.model_file import digest_of, model_digest, weights_of

_RENAMED = {
    "sensors_last": "last_value",
    "sensors_repeats": "repeats",
    "sensors_odd": "outliers",
    "sensors_odd_rows": "outlying_steps",
    "surprise": "divergence",
    "noise": "error_variances",
    "evidence": "error_evidence",
}


def from_format_1(header: dict[str, Any], arrays: Arrays, fitted: Fitted) -> None:
    """It had no open rows: its filter was at the newest."""
    header |= {"late": 0, "quality_control": None, "closed": 0}


def _in_format_2_order(weights: Arrays, band: Format2Calibration) -> Iterator[np.ndarray]:
    """A model of format 2 had its calibration among its weights, and a state has their digest."""
    for name, array in weights.items():
        if name == "model/climatology.state_mean":
            yield from (band.gain, band.floor, band.smoother_share[: band.gain.shape[1]])
            yield from (weights["model/climatology.inflation"], band.lead_factor)
            yield from (array, weights["model/climatology.state_variance"])
        elif not name.startswith("model/climatology."):
            yield array


def _open_observations(arrays: Arrays, sensors: int) -> Observations:
    """Fixed sensors had columns of their own, and other readings the numbers of their rows."""
    given, errors = arrays.pop("open/given"), arrays.pop("open/errors")
    if sensors:
        return Observations.of_series(given, sensors, errors)
    names = "rows", "cells", "weights", "values", "errors", "variables"
    rows, cells, weights, values, errors, _ = (arrays.pop(f"open/readings/{n}") for n in names)
    order = np.argsort(numbers := arrays["open/numbers"])
    steps = order[numbers[order].searchsorted(rows)]
    operators, each = Operators.of_points(cells, weights), np.arange(len(rows))
    found = Observations(given, operators, steps, each, values, errors, np.full(len(rows), -1))
    return found.where(np.argsort(steps, kind="stable"))


def from_format_2(header: dict[str, Any], arrays: Arrays, fitted: Fitted) -> None:
    model = fitted.model
    if isinstance(band := model.calibration, Format2Calibration):
        digest = digest_of(model.spec, _in_format_2_order(weights_of(model, "model"), band))
        header["model"] = model_digest(fitted) if header["model"] == digest else ""
    if "open/numbers" in arrays:
        observations = _open_observations(arrays, model.observed).arrays()
        arrays |= {f"open/{name}": array for name, array in observations.items()}
    if "signs" in arrays:
        parts = np.split(arrays.pop("signs"), [2, 4, 5])
        arrays |= dict(zip(("innovation", "outage", "gap", "silence"), parts, strict=True))
    # These were there, but empty, without quality control and without an error to estimate.
    for first, *others in ([*_RENAMED][:4], ["noise", "evidence"]):
        if not len(arrays.get(first, ())):
            for name in (first, *others):
                arrays.pop(name, None)
    for name in ("mean", "covariance"):
        arrays.setdefault(name, np.empty(0))
    for name in [n for n in arrays if n not in ("times", "mean", "covariance") and "/" not in n]:
        arrays[f"running/{_RENAMED.get(name, name)}"] = arrays.pop(name)


MIGRATIONS = {1: from_format_1, 2: from_format_2}
