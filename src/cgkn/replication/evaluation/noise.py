"""Observation noise on a simulation. Its files keep each variable clean, and again as observed."""

import zlib
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError, nearest

SUFFIX = "_observed"
ERROR = "cgkn_observation_noise"


def with_observation_noise(data: xr.Dataset, noise: float | Mapping[str, float]) -> xr.Dataset:
    """Add NAME_observed, with white noise of that standard deviation, or of each variable's own."""
    names = [*map(str, data.data_vars)]
    errors = noise if isinstance(noise, Mapping) else dict.fromkeys(names, noise)
    noisy = {}
    for name, error in errors.items():
        if name not in names:
            raise CGKNError(f"observation_noise names no variable {name}. {nearest(name, names)}")
        if error:
            rng = np.random.default_rng([int(data.attrs["seed"]), zlib.crc32(name.encode())])
            values = data[name].values + error * rng.standard_normal(data[name].shape)
            noisy[name + SUFFIX] = data[name].dims, values, data[name].attrs | {ERROR: error}
    return data.assign(noisy)


def _noisy_names(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data.data_vars if ERROR in data[name].attrs]


def clean(data: xr.Dataset) -> xr.Dataset:
    return data.drop_vars(_noisy_names(data))


def as_observed(data: xr.Dataset) -> xr.Dataset | None:
    """The data with the noisy variables under the clean ones' names, if there are any."""
    noisy = {name.removesuffix(SUFFIX): data[name] for name in _noisy_names(data)}
    return clean(data).assign(noisy) if noisy else None


def observation_errors(data: xr.Dataset, columns: Sequence[str]) -> np.ndarray:
    """The noise's standard deviation in each of these columns, such as T_E or the site x_3."""
    errors = {name.removesuffix(SUFFIX): data[name].attrs[ERROR] for name in _noisy_names(data)}
    names = (column if column in data else column.rpartition("_")[0] for column in columns)
    return np.array([errors.get(name, 0.0) for name in names], float)
