"""In these cases a real field has gaps, and a smoother is scored on what it was not given."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import distance_transform_edt, gaussian_filter

from cgkn.api.reading import read

SEED = 0
# Clouds are smooth over so many rows and cells, and their edge is so many cells wide.
CLOUD_SIZE, EDGE = (2, 3, 3), 2
OUTAGE_ROWS, YEAR_ROWS = 30, 365
LATE_ROWS, LATE_STATIONS, FIRST_LATE_STATION = 60, 10, 3951
TEST_MONTHS = (3, 6, 9, 12)
Parts = tuple[xr.Dataset, xr.Dataset]


def clouds(shape: tuple[int, ...], share: float, seed: int = SEED) -> np.ndarray:
    """Mark that `share` of an array (T, height, width), where smoothed white noise is highest."""
    white = np.random.default_rng([seed, 1]).standard_normal(shape)
    smooth = gaussian_filter(white, CLOUD_SIZE, mode="wrap")
    return np.asarray(smooth > np.quantile(smooth, 1 - share))


def classes_of_cell(hidden: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the clear values and, on a grid (T, height, width), the edge and the depth of a gap."""
    if hidden.ndim != 3:
        return {"clear": ~hidden}
    deep = np.array([row.all() | (distance_transform_edt(row) > EDGE) for row in hidden])
    return {"clear": ~hidden, "edge": hidden & ~deep, "deep": deep}


def _parts(field: xr.DataArray, hidden: np.ndarray, noise: float, train: int, **more: Any) -> Parts:
    """The `readings` are the field with noise, where it is not `hidden`."""
    noisy = field + noise * np.random.default_rng([SEED, 2]).standard_normal(field.shape)
    roles = {"observed": "", "hidden": field.name, "smooth": 1, "score": "hidden_rmse"}
    data = field.to_dataset().assign(readings=noisy.where(~hidden))
    data = data.assign_attrs(roles | {"noise": noise} | more)
    return data.isel(time=slice(train)).copy(deep=True), data.isel(time=slice(train, None))


def _field(file: Path, name: str, rows: int) -> xr.DataArray:
    return read(file, fields=name)[name].transpose("time", ...)[:rows]


def _cloudy(field: xr.DataArray, share: float, train: int) -> np.ndarray:
    parts = enumerate([field[:train], field[train:]])
    return np.concatenate([clouds(part.shape, share, SEED + number) for number, part in parts])


def _era5(share: float, in_training: bool = False) -> Callable[..., Parts]:
    def make(files: Sequence[Path], train: int, rows: int) -> Parts:
        field = _field(files[0], "t2m", rows)
        earlier, later = _parts(field, _cloudy(field, share, train), 0.1, train)
        if in_training:
            earlier["t2m"][:] = earlier["readings"].values
        return earlier, later

    return make


def _sea_ice(files: Sequence[Path], train: int, rows: int) -> Parts:
    """The model's months have no year, so any will do."""
    field = _field(files[0], "fice", rows)
    field["time"] = pd.date_range("2000", periods=len(field), freq="MS")
    return _parts(field, _cloudy(field, 0.7, train), 0.02, train, bounds=[0.0, 1.0])


def _us_outages(files: Sequence[Path], train: int, rows: int) -> Parts:
    """Each station is out once in every year, counted from the end."""
    field, rng = _field(files[0], "tmax", rows), np.random.default_rng([SEED, 1])
    years, days = np.divmod(np.arange(len(field))[::-1], YEAR_ROWS)
    firsts = rng.integers(YEAR_ROWS - OUTAGE_ROWS + 1, size=(years[0] + 1, field.shape[1]))
    since = days[:, None] - firsts[years]
    return _parts(field, (since >= 0) & (since < OUTAGE_ROWS), 0, train)


def _us_late_station(files: Sequence[Path], train: int, rows: int) -> Parts:
    """Some stations with whole records have only the last training rows, and no reading later."""
    field = _field(files[0], "tmax", rows)
    whole = field["station"].values[field.notnull().all("time")]
    others = np.random.default_rng([SEED, 1]).permutation(whole[whole != FIRST_LATE_STATION])
    late = np.isin(field["station"], [FIRST_LATE_STATION, *others[: LATE_STATIONS - 1]])
    earlier, later = _parts(field, np.broadcast_to(late, field.shape), 0, train)
    earlier["tmax"][:-LATE_ROWS, late] = np.nan
    return earlier, later


def _aqi36(files: Sequence[Path], train: int, rows: int) -> Parts:
    """Each part lacks the other's months."""
    data = read(files[0], fields=["pm25", "withheld"]).transpose("time", ...)
    whole = _parts(data["pm25"], data["withheld"].values == 1, 0, 0, score="hidden_mae")[1]
    tested = whole["time"].dt.month.isin(TEST_MONTHS)
    earlier, later = whole.where(~tested), whole.where(tested)
    return earlier.isel(time=slice(train)), later.isel(time=slice(train - rows, None))


GAPPY_CASES: dict[str, Callable[[Sequence[Path], int, int], Parts]] = {
    "era5_clouds_30": _era5(0.3),
    "era5_clouds_70": _era5(0.7),
    "era5_cloudy_training": _era5(0.7, in_training=True),
    "sea_ice": _sea_ice,
    "us_outages": _us_outages,
    "us_late_station": _us_late_station,
    "aqi36": _aqi36,
}
