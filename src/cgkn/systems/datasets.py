"""Simulations as labelled data sets, with units, seed and parameters."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError
from cgkn.progress import progress_bar
from cgkn.systems import enso
from cgkn.systems.lorenz96 import lorenz96
from cgkn.systems.psbse import psbse
from cgkn.systems.sde import SDE

SDES: dict[str, Callable[[], SDE]] = {"psbse": psbse, "lorenz96": lorenz96}
PAPER_SAMPLES = {"psbse": 100_000, "lorenz96": 50_000, "enso": 720_000}
FIELD_EVERY_DAYS = 10
_NO_UNITS = {"units": "1"}


def simulate_sde(name: str, samples: int, seed: int) -> xr.Dataset:
    """One variable for each name, except that x_1, x_2, … become x(time, site)."""
    system = SDES[name]()
    values = system.simulate(samples, seed)
    time = np.arange(samples) * system.sample_step
    data = xr.Dataset(coords={"time": ("time", time, {"long_name": "model time", **_NO_UNITS})})
    if system.names[0].endswith("_1"):
        data.coords["site"] = 1 + np.arange(len(system.names))
        data[system.names[0].removesuffix("_1")] = ("time", "site"), values, _NO_UNITS
    else:
        for variable, column in zip(system.names, values.T, strict=True):
            data[variable] = "time", column, _NO_UNITS
    settings = {"sigma": np.array(system.sigma), "dt": system.dt, **system.parameters}
    return data.assign_attrs(system=name, seed=seed, **settings)


def simulate_enso_fields(samples: int, seed: int, progress: bool = False) -> xr.Dataset:
    """Daily T(x), H(x) and a_p, and the full state at the end of each year's first day."""
    rng, state, days = np.random.default_rng(seed), enso.rest(), enso.DAYS_PER_YEAR
    enso.advance(state, 0, enso.SPIN_UP_YEARS * days, rng)
    years = -(-samples // days)
    T, H = np.empty((2, years, days, enso.NODES), np.float32)
    a_p, yearly = np.empty((years, days)), np.empty((years, enso.STATE_SIZE))
    with progress_bar("simulating", years, progress, unit="year") as bar:
        for year in range(years):
            first_day = enso.advance(state, 0, 1, rng)
            yearly[year] = state[:, 0]
            daily = np.concatenate([first_day, enso.advance(state, 1, days - 1, rng)])
            T[year], H[year], a_p[year] = enso.fields(daily[..., 0])
            bar.update()
    variables = {
        "T": (("time", "x"), T.reshape(-1, enso.NODES)[:samples], {"units": "K"}),
        "H": (("time", "x"), H.reshape(-1, enso.NODES)[:samples], {"units": "m"}),
        "a_p": ("time", a_p.ravel()[:samples], {"units": "m s-1"}),
        "state": (("year", "component"), yearly, _NO_UNITS),
    }
    coordinates = {
        "time": ("time", np.arange(samples) / days, {"units": "year", "long_name": "model time"}),
        "x": ("x", enso.X * 15_000, {"units": "km", "long_name": "distance from the western wall"}),
    }
    return xr.Dataset(variables, coordinates, {"system": "enso", "seed": seed, **enso.PARAMETERS})


def average_enso(fields: xr.Dataset) -> xr.Dataset:
    """The paper's seven series, from the fields."""
    means = enso.regional_means(*(fields[name].values for name in ("T", "H", "a_p")))
    variables = {
        name: ("time", column, {"units": units})
        for name, units, column in zip(enso.NAMES, enso.UNITS, means.T, strict=True)
    }
    return xr.Dataset(variables, {"time": fields["time"]}, fields.attrs)


def thin_enso(fields: xr.Dataset) -> xr.Dataset:
    """What the Hovmöller diagrams and the true model's ensembles need of the fields."""
    return fields[["T", "H", "state"]].isel(time=slice(None, None, FIELD_EVERY_DAYS))


def simulate(system: str, samples: int | None = None, seed: int = 0) -> xr.Dataset:
    """Simulate "psbse", "lorenz96" or "enso". By default the run is as long as the paper's."""
    if system not in PAPER_SAMPLES:
        raise CGKNError(f"Unknown system {system!r}. Choose from {', '.join(PAPER_SAMPLES)}.")
    samples = PAPER_SAMPLES[system] if samples is None else samples
    if not 1 <= samples <= 10**7 or not 0 <= seed < 2**32:
        raise CGKNError("samples must be from 1 to 10 000 000, and seed from 0 to 2³² − 1.")
    if system in SDES:
        return simulate_sde(system, samples, seed)
    return average_enso(simulate_enso_fields(samples, seed, progress=True))
