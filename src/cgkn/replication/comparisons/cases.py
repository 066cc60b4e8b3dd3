"""The records of the comparison. Each is a data set whose attributes say how to use it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.reading import read
from cgkn.api.sensors import sensors
from cgkn.io.grids.netcdf import read_netcdf
from cgkn.systems import kuramoto
from cgkn.systems.datasets import enso_with_fields, simulate_ks
from cgkn.systems.toys import lorenz63_step

SEED = 0
LORENZ_START = (1.509, -1.531, 25.46)
LORENZ_SPIN_UP = 100
LORENZ_NOISE = 2**0.5
LORENZ_STEP = 0.25
PACIFIC_SENSORS = {
    "lat": [-17.5, -2.5, 2.5, 2.5, 22.5],
    "lon": [-177.5, -137.5, -157.5, -97.5, -152.5],
}


def _case(
    data: xr.Dataset, observed: Sequence[str], hidden: Sequence[str], **more: Any
) -> xr.Dataset:
    """`more` may give the sensors' `noise` and the `cells` that they measure, and a `score`."""
    roles = {"observed": ",".join(observed), "hidden": ",".join(hidden)}
    return data[[*observed, *hidden]].drop_attrs(deep=False).assign_attrs(roles | more)


def _enso_field(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    """The two runs, end to end. `files` are each one's series and then its fields."""
    first, second = (enso_with_fields(*map(read_netcdf, files[i : i + 2])) for i in (0, 2))
    both = xr.concat([first.isel(time=slice(train)), second.isel(time=slice(rows - train))], "time")
    times = both["time"].copy(data=np.arange(both.sizes["time"]) * float(first["time"][1]))
    return _case(both.assign_coords(time=times), ["T_W", "T_C", "T_E", "a_p"], ["H"])


def _kuramoto(count: int, noise: float) -> Callable[..., xr.Dataset]:
    def make(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
        waves = simulate_ks(rows, SEED)
        rng = np.random.default_rng([SEED, 1])
        cells = np.arange(0, kuramoto.POINTS, kuramoto.POINTS // count)
        exact = sensors(waves, "u", at={"x": kuramoto.X[cells]})
        noisy = {name: v + noise * rng.standard_normal(rows) for name, v in exact.items()}
        return _case(waves.assign(noisy), [*map(str, noisy)], ["u"], noise=noise, cells=cells)

    return make


def _lorenz63(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    """The set-up of Sakov, Oliver and Bertino (2012), which DAPPER calls sakov2012."""
    rng = np.random.default_rng(SEED)
    states = [LORENZ_START + LORENZ_NOISE * rng.standard_normal(3)]
    for _ in range(LORENZ_SPIN_UP + rows):
        states.append(lorenz63_step(states[-1]))
    truth = np.array(states[-rows:])
    values = np.hstack([truth + LORENZ_NOISE * rng.standard_normal(truth.shape), truth])
    names = ["x_measured", "y_measured", "z_measured", "x", "y", "z"]
    variables = {name: ("time", column) for name, column in zip(names, values.T, strict=True)}
    data = xr.Dataset(variables, {"time": LORENZ_STEP * np.arange(rows)})
    return _case(data, names[:3], names[3:], noise=LORENZ_NOISE, cells=[0, 1, 2], score="mean_rms")


def _pacific_sst(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    """The sensors' own cells are left out of the field."""
    data = read(files[0], fields="sst")
    chosen = sensors(data, "sst", at=PACIFIC_SENSORS)
    for sensor in chosen.values():
        data["sst"].loc[{"lat": sensor.attrs["lat"], "lon": sensor.attrs["lon"]}] = np.nan
    return _case(data.assign(chosen), [*map(str, chosen)], ["sst"])


def _table(observed: str, hidden: str, **options: Any) -> Callable[..., xr.Dataset]:
    def make(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
        return _case(read(files[0], **options), observed.split(), hidden.split())

    return make


CASES: dict[str, Callable[[Sequence[Path], int, int], xr.Dataset]] = {
    "enso_field": _enso_field,
    "ks_8": _kuramoto(8, 0.0),
    "ks_4_noisy": _kuramoto(4, 0.1),
    "pacific_sst": _pacific_sst,
    "lorenz63_dapper": _lorenz63,
    "air_quality": _table(
        "PT08.S1(CO) PT08.S2(NMHC) PT08.S3(NOx) PT08.S4(NO2) PT08.S5(O3) T RH",
        "CO(GT) NOx(GT) NO2(GT)",
        missing="-200",
    ),
    "transformer": _table("HUFL HULL OT", "MUFL MULL LUFL LULL"),
    "buoy": _table("WSPD PRES ATMP", "DEWP GST"),
    "irish_wind": _table("VAL DUB MAL", "RPT ROS KIL SHA BIR CLA MUL CLO BEL"),
}


def make_case(
    name: str, files: Sequence[Path], train: int, test: int
) -> tuple[xr.Dataset, xr.Dataset]:
    """The training and the test part."""
    data = CASES[name](files, train, train + test)
    return data.isel(time=slice(train)), data.isel(time=slice(train, train + test))
