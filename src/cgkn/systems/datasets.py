"""Simulations as labelled data sets, with units, seed and parameters."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cgkn.errors import CGKNError, nearest
from cgkn.progress import progress_bar
from cgkn.systems import enso, kuramoto
from cgkn.systems.lorenz96 import lorenz96
from cgkn.systems.psbse import psbse
from cgkn.systems.sde import SDE

SDES: dict[str, Callable[..., SDE]] = {"psbse": psbse, "lorenz96": lorenz96}
USUAL_SAMPLES = {
    "psbse": 100_000,
    "lorenz96": 50_000,
    "enso": 720_000,
    "enso_fields": 72_000,
    "ks": 22_000,
}
FIELD_EVERY_DAYS = 10
_NO_UNITS = {"units": "1"}


def true_system(name: str, parameters: Mapping[str, float]) -> Any:
    """That `SDE`, or ENSO's `Regime`, with these parameters in place of the paper's."""
    builders: dict[str, Callable[..., Any]] = {**SDES, "enso": enso.Regime}
    if name not in builders:
        raise CGKNError(f"There are no equations called {name}. {nearest(name, builders)}")
    known = inspect.signature(builders[name]).parameters
    for key in parameters:
        if key not in known:
            raise CGKNError(f"{name} has no parameter {key}. {nearest(key, known)}")
    return builders[name](**{key: float(value) for key, value in parameters.items()})


def _check_finite(name: str, values: np.ndarray) -> None:
    if not np.isfinite(values).all():
        raise CGKNError(
            f"The simulation of {name} blew up. Bring its parameters nearer to the paper's."
        )


def simulate_sde(name: str, samples: int, seed: int, **parameters: float) -> xr.Dataset:
    """One variable for each name, except that x_1, x_2, … become x(time, site)."""
    system = true_system(name, parameters)
    values = system.simulate(samples, seed)
    _check_finite(name, values)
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


def simulate_enso_fields(
    samples: int, seed: int, progress: bool = False, **parameters: float
) -> xr.Dataset:
    """Daily T(x), H(x) and a_p, and the full state at the end of each year's first day."""
    rng = np.random.default_rng(seed)
    state = enso.rest()
    days = enso.DAYS_PER_YEAR
    advance = partial(enso.advance, state, rng=rng, regime=true_system("enso", parameters))
    advance(0, enso.SPIN_UP_YEARS * days)
    years = -(-samples // days)
    T, H = np.empty((2, years, days, enso.NODES), np.float32)
    a_p, yearly = np.empty((years, days)), np.empty((years, enso.STATE_SIZE))
    with progress_bar("simulating", years, progress, unit="year") as bar:
        for year in range(years):
            first_day = advance(0, 1)
            yearly[year] = state[:, 0]
            daily = np.concatenate([first_day, advance(1, days - 1)])
            T[year], H[year], a_p[year] = enso.fields(daily[..., 0])
            _check_finite("enso", state)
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
    settings = {"system": "enso", "seed": seed, **enso.PARAMETERS, **parameters}
    return xr.Dataset(variables, coordinates, settings)


def average_enso(fields: xr.Dataset) -> xr.Dataset:
    """The paper's seven series, from the fields."""
    means = enso.regional_means(*(fields[name].values for name in ("T", "H", "a_p")))
    variables = {
        name: ("time", column, {"units": units})
        for name, units, column in zip(enso.NAMES, enso.UNITS, means.T, strict=True)
    }
    return xr.Dataset(variables, {"time": fields["time"]}, fields.attrs)


def thin_enso(fields: xr.Dataset) -> xr.Dataset:
    """Keep what the Hovmöller diagrams and the true model's ensembles need of the fields."""
    return fields[["T", "H", "state"]].isel(time=slice(None, None, FIELD_EVERY_DAYS))


def enso_with_fields(series: xr.Dataset, fields: xr.Dataset) -> xr.Dataset:
    """Put the SST and wind of the daily `series` beside both of the thinned `fields`."""
    observed = series[list(enso.NAMES[:4])].isel(time=slice(None, None, FIELD_EVERY_DAYS))
    return observed.assign(T=fields["T"], H=fields["H"])


def simulate_ks(samples: int, seed: int, progress: bool = False) -> xr.Dataset:
    """Kuramoto–Sivashinsky's u(time, x), with a row each time unit."""
    u = np.empty((samples, kuramoto.POINTS))
    state = kuramoto.start(seed)
    with progress_bar("simulating", samples, progress, unit="row") as bar:
        for row in range(samples):
            u[row] = state = kuramoto.advance(state)
            bar.update()
    coordinates = {
        "time": ("time", np.arange(samples), {"long_name": "model time", **_NO_UNITS}),
        "x": ("x", kuramoto.X, _NO_UNITS),
    }
    settings = {"system": "ks", "seed": seed, "length": kuramoto.LENGTH, "dt": kuramoto.STEP}
    return xr.Dataset({"u": (("time", "x"), u, _NO_UNITS)}, coordinates, settings)


def simulate(system: str, samples: int | None = None, seed: int = 0) -> xr.Dataset:
    """Simulate one of the true systems.

    Parameters
    ----------
    system
        "psbse", "lorenz96" or "enso", as in the paper. "enso_fields" has the SST and wind series
        and the fields T and H, every tenth day. "ks" is the Kuramoto–Sivashinsky field u.
    samples
        The number of rows. By default a run is as long as the one behind our results.
    seed
        Seed 0 gives the authors' own PSBSE data.

    Returns
    -------
    xarray.Dataset
        With units, and the seed and parameters as attributes.

    Examples
    --------
    >>> dict(cgkn.simulate("ks", samples=5).sizes)
    {'time': 5, 'x': 64}
    """
    if system not in USUAL_SAMPLES:
        raise CGKNError(f"Unknown system {system!r}. Choose from {', '.join(USUAL_SAMPLES)}.")
    samples = USUAL_SAMPLES[system] if samples is None else samples
    most = 10**6 if system == "enso_fields" else 10**7
    if not 1 <= samples <= most or not 0 <= seed < 2**32:
        raise CGKNError(f"samples must be from 1 to {most}, and seed from 0 to 2³² − 1.")
    if system in SDES:
        return simulate_sde(system, samples, seed)
    if system == "ks":
        return simulate_ks(samples, seed, progress=True)
    if system == "enso":
        return average_enso(simulate_enso_fields(samples, seed, progress=True))
    fields = simulate_enso_fields(samples * FIELD_EVERY_DAYS, seed, progress=True)
    return enso_with_fields(average_enso(fields), thin_enso(fields))
