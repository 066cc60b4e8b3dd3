"""The ENSO fields from their regional means: T(x, t) ≈ r_W(x) T_W + r_C(x) T_C + r_E(x) T_E."""

import numpy as np
import xarray as xr

from cgkn.scoring.metrics import nrmse
from cgkn.systems import enso
from cgkn.systems.datasets import FIELD_EVERY_DAYS

LEAD_DAYS = 180


def regional_means(field: np.ndarray) -> np.ndarray:
    """(T, nodes) to (T, 3)."""
    return np.stack([field[:, first:stop].mean(1) for first, stop in enso.REGIONS], 1)


def regression_patterns(field: np.ndarray) -> np.ndarray:
    """r_W, r_C and r_E, (3, nodes), by least squares."""
    known = field.astype(float)
    return np.linalg.lstsq(regional_means(known), known, rcond=None)[0]


def reconstruct_fields(train: xr.Dataset, test: xr.Dataset, cgkn: xr.Dataset) -> xr.Dataset:
    """T and H (source, time, x): true, regressed on the true means, and regressed on CGKN's.

    The regression is fitted to the training fields. CGKN's T is its 6-month forecast and its H
    the filter's mean, at the times where `cgkn`, its evaluation, has both.
    """
    forecast = cgkn["forecast"].sel(lead=LEAD_DAYS)
    forecast = forecast.isel(start=(forecast["start"].values + LEAD_DAYS) % FIELD_EVERY_DAYS == 0)
    rows = forecast["start"].values + LEAD_DAYS
    test = test.isel(time=rows // FIELD_EVERY_DAYS)
    estimates = {"T": forecast.values[:, :3], "H": cgkn["mean"].values[rows]}

    result = xr.Dataset(
        coords={"source": ["truth", "means", "cgkn"], "time": test["time"], "x": test["x"]}
    )
    for name, estimate in estimates.items():
        patterns = regression_patterns(train[name].values)
        truth = test[name].values
        versions = [truth, regional_means(truth) @ patterns, estimate @ patterns]
        result[name] = ("source", "time", "x"), np.stack(versions), test[name].attrs
        result[f"{name}_nrmse"] = "source", [nrmse(truth, version) for version in versions]
    return result
