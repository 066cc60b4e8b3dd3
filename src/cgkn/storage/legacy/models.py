"""A model file is brought from each format to the next, without changing what it computes."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from cgkn.models.report import Report

Arrays = dict[str, np.ndarray]
# Format 1 did not keep the range of the training data. This many deviations stand in for it.
RANGE_DEVIATIONS = 4
FORMAT_2_DAMPING = 1e-3
# The constants of the releases that wrote formats 1 to 3, and the first values of those that
# they lacked.
FORMAT_3_CONSTANTS = {
    "network": {"levels_seen": 2, "displacement_cells": 4.0},
    "filter": {
        "variance_ceiling": 2.0, "smallest_spread": 0.01, "member_limit": 8.0,
        "divergence_limit": 1e6,
    },
    "extended": {
        "inflation": 1.04, "representation_share": 3e-4, "least_variance": 1e-8,
        "largest_square": 9.0, "usual_square": 2.0, "alarm": 16.0, "most_counted": 4.0,
        "first_error": 0.3, "first_evidence": 4.0, "remembered": 2000.0, "error_step": 2.0,
    },
    "localisation": {"taper_radii": 3.0, "correlated_cells": 64.0, "least_variance": 1e-6},
    "linearisation": {"iterations": 2, "most_points": 250, "most_nodes": 7, "least_slope": 0.01},
    "band": {
        "innovation_spans": [3, 30], "largest_square": 25.0, "outage_horizons": [1, 6],
        "most_watched": 16, "silence_horizons": 8.0, "largest_ratio": 16.0, "excess_from": 2.0,
    },
    "observations": {"patience": 3, "wild": 1000.0, "most_land": 0.5, "least_share": 0.5},
}  # fmt: skip
# The arrays of the calibration of formats 1 and 2, in their order, and where each now lies.
_CALIBRATION = {
    "gain": "_band/gain",
    "floor": "_band/floor",
    "smoother_share": "_band/share",
    "innovation_gain": "/climate.noise_gain",
    "lead_factor": "_band/lead_factor",
    "state_mean": "/climate.state_mean",
    "state_variance": "/climate.state_variance",
}


def _subtract_slope(arrays: Arrays, prefix: str, slope: np.ndarray, layers: int) -> None:
    """Make a ReLU network's first outputs smaller by x @ `slope`, for its inputs x (m,).

    Each hidden layer gets 2m more units, which carry the positive and the negative part of x.
    """
    m = len(slope)
    read = np.eye(m)  # Gives x from the last units of the layer before.
    for layer in range(layers + 1):
        name = f"{prefix}.layers.{layer}"
        weight = np.pad(arrays[f"{name}.weight"], [(0, 0), (0, 2 * m * (layer > 0))])
        read = np.pad(read, [(0, 0), (weight.shape[1] - read.shape[1], 0)]).astype(weight.dtype)
        if layer < layers:
            arrays[f"{name}.weight"] = np.vstack([weight, read, -read])
            arrays[f"{name}.bias"] = np.pad(arrays[f"{name}.bias"], (0, 2 * m))
            read = np.hstack([np.eye(m), -np.eye(m)])
        else:
            weight[: slope.shape[1]] -= slope.T @ read
            arrays[f"{name}.weight"] = weight


def _add_linear_path(arrays: Arrays, name: str, slope: np.ndarray) -> None:
    arrays[f"{name}.slope"] = slope.astype(float)
    arrays[f"{name}.offset"] = np.zeros(slope.shape[1])


def _anchor(spec: dict[str, Any], arrays: Arrays) -> None:
    """Format 1's drift was η(clamped z) + (z − clamped z) @ slope, with no other linear path."""
    m, hidden = len(spec["observed"]), len(spec["hidden"])
    slope, bounds = arrays.pop("model/outer_slope"), arrays.pop("model/seen_range")
    size, koopnet = len(slope), spec["kind"] == "koopnet"
    _subtract_slope(
        arrays, "model/eta.0", slope[:m, : m if koopnet else size], len(spec["recipe"]["eta"])
    )
    spec["carried_units"] = 2 * m
    _add_linear_path(arrays, "model/drift_path", slope)
    _add_linear_path(arrays, "model/read_path", np.zeros((size, hidden)))
    arrays["model/projection"] = np.zeros((hidden, size - m))
    arrays["model/eta.0.bounds"] = bounds[:, :m]
    if koopnet:
        arrays["model/eta.1.bounds"] = bounds[:, :0]
    for network in ("model/encoder", "model/decoder"):
        first = np.pad(arrays[f"{network}.layers.0.weight"], [(0, 0), (m, 0)])
        arrays[f"{network}.layers.0.weight"] = first
        arrays[f"{network}.bounds"] = np.tile(np.array([[-np.inf], [np.inf]], "f4"), first.shape[1])


def _ranges(spec: dict[str, Any], arrays: Arrays) -> dict[str, list[float]]:
    names = spec["observed"] + spec["hidden"]
    if not spec["recipe"]["standardise"]:
        return {}
    centre, scale = (arrays[f"model/{key}"] for key in ("centre", "scale"))
    limits = np.stack([centre - RANGE_DEVIATIONS * scale, centre + RANGE_DEVIATIONS * scale], 1)
    return dict(zip(names, limits.repeat(len(names) // len(centre), 0).tolist(), strict=True))


def from_format_1(header: dict[str, Any], arrays: Arrays) -> None:
    """Each migration changes the header and the arrays in place."""
    spec = header["models"]["model"]
    names = {role: spec[role] for role in ("observed", "hidden")}
    header["schema"] = names | {"inputs": [], "cycles": [], "units": header["units"], "labels": {}}
    header["fields"] = []
    header["ranges"] = _ranges(spec, arrays)
    if spec["recipe"]["linear_start"] and spec["kind"] in ("cgkn", "koopnet"):
        _anchor(spec, arrays)
    elif spec["recipe"]["linear_start"] and spec["kind"] == "dnn":
        _add_linear_path(arrays, "model/drift_path", np.zeros((len(arrays["model/centre"]),) * 2))


def _split_calibration(role: str, arrays: Arrays) -> None:
    """It held the climate too."""
    for old, new in _CALIBRATION.items():
        arrays[f"{role}{new}"] = arrays.pop(f"{role}/calibration.{old}")
    observed = arrays[f"{role}_band/lead_factor"].shape[1] - len(arrays[f"{role}_band/share"])
    arrays[f"{role}/climate.innovation_variance"] = np.full(observed, np.nan)


def from_format_2(header: dict[str, Any], arrays: Arrays) -> None:
    """It kept no report, but its recipe shows the method."""
    spec = header["models"]["model"]
    neural = "anchored" if spec["recipe"]["linear_start"] else "paper"
    method = "regression" if spec["kind"] == "cgreg" else neural
    report = Report(method, "the release that fitted this model kept no further record")
    header["report"] = asdict(report)
    header["schema"] |= {"cycles_found": False, "habits": {}, "bounds": {}}
    cells = np.empty((3, 0))
    if "basis/centre" in arrays:
        cells = np.stack([arrays.pop(f"basis/{name}") for name in ("gain", "usual", "floor")])
        arrays["basis/floor"] = np.zeros(cells.shape[1])
        arrays["basis/damping"] = np.full(len(arrays["basis/patterns"]), FORMAT_2_DAMPING)
    for role in header["models"]:
        if f"{role}/calibration.gain" in arrays:
            _split_calibration(role, arrays)
            arrays[f"{role}_band/cells"] = cells


def _cautious_limits(header: dict[str, Any]) -> Arrays:
    """A model from before quality control gets these, if a user asks for that."""
    observed = header["schema"]["observed"]
    sizes = {field["name"]: math.prod(field["sizes"].values()) for field in header["fields"]}
    counts = [sizes.get(name, 1) for name in observed]
    if sum(counts) != len(header["models"]["model"]["observed"]):
        raise ValueError("its fields do not have the size of its variables")
    ranges = [header["ranges"].get(name, [-np.inf, np.inf]) for name in observed]
    low, high = np.repeat(ranges, counts, 0).T
    eight, zero = np.full(len(low), 8.0), np.zeros(len(low))
    limits = {"gate": eight, "least": zero, "tolerance": zero, "repeats": eight}
    return {f"limits/{k}": v for k, v in (limits | {"low": low, "high": high}).items()}


def _number_cells(header: dict[str, Any], arrays: Arrays) -> None:
    sizes = {field["name"]: math.prod(field["sizes"].values()) for field in header["fields"]}
    counts = [sizes.get(name, 1) for name in header["schema"]["hidden"]]
    if sum(counts) != len(arrays["basis/centre"]):
        raise ValueError("its fields do not have the size of its basis")
    arrays["basis/variables"] = np.repeat(np.arange(len(counts)), counts)


def from_format_3(header: dict[str, Any], arrays: Arrays) -> None:
    """It held no constants, and its filters stepped their covariance at every row."""
    for name in [*arrays]:
        renamed = name.replace("/climate.", "/climatology.").replace(".noise_gain", ".inflation")
        arrays[renamed.replace("_band/sizes", "_band/scales")] = arrays.pop(name)
    for role, spec in header["models"].items():
        spec["recipe"].setdefault("covariance_every", 1)
        spec["constants"] = FORMAT_3_CONSTANTS
        spec["calibration"] = "format 3" if f"{role}_band/weights" in arrays else None
        if (share := arrays.pop(f"{role}_band/share", None)) is not None:
            arrays[f"{role}_band/smoother_share"] = np.resize(share, len(spec["hidden"]))
            spec["calibration"] = "format 2"
    header["schema"]["dialect"] = header["schema"].pop("habits")
    header["quality_control"] = "limits/gate" in arrays
    if not header["quality_control"]:
        arrays |= _cautious_limits(header)
    # A variable loses about this share of its variance in a step, to judge by the horizon.
    change = 1 / max(1, header["models"]["model"]["recipe"].get("horizon", 1))
    header["increments"] = {name: [change, 1.0] for name in header["schema"]["hidden"]}
    if "basis/centre" in arrays:
        _number_cells(header, arrays)


MIGRATIONS = {1: from_format_1, 2: from_format_2, 3: from_format_3}
