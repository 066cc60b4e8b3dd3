"""The records of the comparison. Each is a data set whose attributes say how to use it."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cgkn.api.reading import read
from cgkn.api.sensors import sensors
from cgkn.io.grids.netcdf import read_netcdf
from cgkn.replication.comparisons.gappy_cases import GAPPY_CASES
from cgkn.replication.comparisons.grids import GRID_SYSTEMS
from cgkn.systems import kuramoto
from cgkn.systems.datasets import enso_with_fields, simulate_ks
from cgkn.systems.toys import lorenz63_step

SEED = 0
LORENZ_START = (1.509, -1.531, 25.46)
LORENZ_SPIN_UP = 100
LORENZ_NOISE = 2**0.5
LORENZ_STEP = 0.25
CLOUD_COVER, CLOUD_CELLS = 0.8, 3
LATTICE_SPACING = 8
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


def _seen_through(
    data: xr.Dataset, name: str, seen: np.ndarray, noise: float, **more: Any
) -> xr.Dataset:
    """Give some fields, and noisy `readings` of the named one in the cells that are `seen`."""
    field = data[name]
    noisy = field + noise * np.random.default_rng([SEED, 2]).standard_normal(field.shape)
    fields = [name, *(str(k) for k, v in data.items() if k != name and v.dims == field.dims)]
    return _case(data, [], fields, noise=noise, **more).assign(readings=noisy.where(seen))


def _random_cells(field: xr.DataArray, count: int) -> np.ndarray:
    """Choose that many of the cells that have values in each row."""
    values = field.values.reshape(len(field), -1)
    lots = np.where(np.isnan(values), np.inf, np.random.default_rng([SEED, 1]).random(values.shape))
    return (lots.argsort(1).argsort(1) < count).reshape(field.shape)


def _ks_moving(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    waves = simulate_ks(rows, SEED)
    return _seen_through(waves, "u", _random_cells(waves["u"], 2), 0.1)


def _pacific_moving(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    data = read(files[0], fields="sst").transpose("time", ...)
    return _seen_through(data, "sst", _random_cells(data["sst"], 5), 0.2)


def _pacific_clouds(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    """Each month, each block of cells is hidden by chance. The training field is no better."""
    data = read(files[0], fields="sst").transpose("time", ...)
    months, height, width = data["sst"].shape
    clear = np.random.default_rng([SEED, 1]).random((months, height, width)) >= CLOUD_COVER
    seen = clear[:, np.arange(height) // CLOUD_CELLS][:, :, np.arange(width) // CLOUD_CELLS]
    case = _seen_through(data, "sst", seen, 0.2, smooth=1)
    case["sst"][:train] = case["readings"][:train].values
    return case


def _lorenz96_dapper(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    data = GRID_SYSTEMS["lorenz96_dapper"].simulate(rows, SEED)
    everywhere = np.ones(data["x"].shape, bool)
    return _seen_through(data, "x", everywhere, 1.0, periodic="ring", score="mean_rms")


def _lorenz96_noisy(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    """The training field is only the readings too."""
    data = GRID_SYSTEMS["lorenz96_noisy"].simulate(rows, SEED)
    half = _random_cells(data["x"], data["ring"].size // 2)
    case = _seen_through(data, "x", half, 1.0, periodic="ring", score="mean_rms")
    case["x"][:train] = case["readings"][:train].values
    return case


def _kolmogorov(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    data = GRID_SYSTEMS["kolmogorov"].simulate(rows, SEED)
    lattice = np.zeros(data["vorticity"].shape, bool)
    lattice[:, ::LATTICE_SPACING, ::LATTICE_SPACING] = True
    return _seen_through(data, "vorticity", lattice, 0.36, periodic="y,x", score="pooled")


def _basin(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
    data = GRID_SYSTEMS["basin"].simulate(rows, SEED)
    return _seen_through(data, "real", _random_cells(data["real"], 60), 0.05, score="pooled")


def _few_sensors(name: str, **places: Sequence[float]) -> Callable[..., xr.Dataset]:
    """The `places` are those that tell most about the standardised field of the training part."""

    def make(files: Sequence[Path], train: int, rows: int) -> xr.Dataset:
        data = read(files[0], fields=name)
        chosen = sensors(data, name, at=places)
        return _case(data.assign(chosen), [*map(str, chosen)], [name])

    return make


CASES: dict[str, Callable[[Sequence[Path], int, int], xr.Dataset]] = {
    "enso_field": _enso_field,
    "ks_8": _kuramoto(8, 0.0),
    "ks_4_noisy": _kuramoto(4, 0.1),
    "pacific_sst": _pacific_sst,
    "lorenz63_dapper": _lorenz63,
    "ks_moving": _ks_moving,
    "pacific_moving": _pacific_moving,
    "pacific_clouds": _pacific_clouds,
    "lorenz96_dapper": _lorenz96_dapper,
    "lorenz96_noisy": _lorenz96_noisy,
    "kolmogorov": _kolmogorov,
    "basin": _basin,
    "era5_uk": _few_sensors(
        "t2m",
        latitude=[54.5, 50.5, 56.25, 51.25, 55.25, 53.5],
        longitude=[-2.25, -2.25, -7.75, -7.75, 1.25, -8.0],
    ),
    "pacific_slp": _few_sensors(
        "slp", lat=[-15, 10, 10, -20, 25], lon=[-85, -150, -100, -145, -160]
    ),
    "us_stations": _few_sensors(
        "tmax", station=[3935, 14925, 3872, 13967, 13874, 14833, 14939, 13978]
    ),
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
    if name in GAPPY_CASES:
        return GAPPY_CASES[name](files, train, train + test)
    data = CASES[name](files, train, train + test)
    return data.isel(time=slice(train)), data.isel(time=slice(train, train + test))
