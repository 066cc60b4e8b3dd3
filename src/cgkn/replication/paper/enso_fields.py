"""The ENSO fields from their regional means: T(x, t) ≈ r_W(x) T_W + r_C(x) T_C + r_E(x) T_E."""

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.scoring.metrics import nrmse
from cgkn.systems import enso
from cgkn.systems.datasets import FIELD_EVERY_DAYS


def regional_means(field: np.ndarray) -> np.ndarray:
    """Average the nodes (T, nodes) over the three regions (T, 3)."""
    return np.stack([field[:, first:stop].mean(1) for first, stop in enso.REGIONS], 1)


def regression_patterns(field: np.ndarray) -> np.ndarray:
    """r_W, r_C and r_E, (3, nodes), by least squares."""
    known = field.astype(float)
    return np.linalg.lstsq(regional_means(known), known, rcond=None)[0]


def reconstruct_fields(
    train: xr.Dataset, test: xr.Dataset, forecast: pd.DataFrame, cgkn: xr.Dataset
) -> xr.Dataset:
    """T and H (source, time, x): true, regressed on the true means, and regressed on CGKN's.

    The regression is fitted to the training fields. CGKN's T is its `forecast`, whose times must
    be among those of the `test` fields. Its H is the filter's mean, from its evaluation `cgkn`.
    """
    places = test.indexes["time"].get_indexer(forecast.index, "nearest")
    test = test.isel(time=places)
    filtered = cgkn["mean"].sel(hidden=["H_W", "H_C", "H_E"]).values[places * FIELD_EVERY_DAYS]
    estimates = {"T": forecast[["T_W", "T_C", "T_E"]].to_numpy(), "H": filtered}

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
