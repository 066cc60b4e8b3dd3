"""Series and models that several test files use. Nothing here calls the code under test to get
an expected value."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import yaml
from scipy.signal import lfilter

from cgkn.io.reading import read_series
from cgkn.io.record import choose_schema, to_record
from cgkn.models.base import Spec
from cgkn.recipe import Recipe
from cgkn.training.candidates import train_candidate
from cgkn.training.defaults import default_recipe
from cgkn.training.descent.trainer import Options
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.choice import experiment_method
from cgkn.training.problem import Problem

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "workflow/lib"))
import settings  # noqa: E402
from resolution import resolve  # noqa: E402

TOY = {"steps": 6, "folds": 0, "device": "cpu", "progress": False}
TRANSITION = np.array([[0.8, 0.1, 0.4], [-0.1, 0.7, -0.3], [-0.25, 0.1, 0.85]])
NOISE = np.array([[0.3, 0.0, 0.0], [0.15, 0.25, 0.0], [0.1, -0.1, 0.3]])


def linear_series(rows, seed=0):
    """A monthly VAR(1) with correlated noise, in awkward units."""
    rng, states = np.random.default_rng(seed), np.zeros((rows, 3))
    for t in range(1, rows):
        states[t] = TRANSITION @ states[t - 1] + NOISE @ rng.standard_normal(3)
    months = pd.date_range("1880-01-01", periods=rows, freq="MS", name="time", unit="us")
    return pd.DataFrame(states * [1, 10, 100] + [0, 5, -300], months, ["a", "b", "c"])


def hourly_sensors(rows, seed=0):
    """Red noise a and b of unit variance, and h = a + b / 2 + a little more of it."""
    kicks = np.random.default_rng(seed).standard_normal((3, rows)) * 0.19**0.5
    a, b, rest = lfilter([1], [1, -0.9], kicks)
    hours = pd.date_range("2001", periods=rows, freq="h", name="time")
    return pd.DataFrame({"a": a, "b": b, "h": a + b / 2 + 0.2 * rest}, hours)


def rough_field(rows, cells, patterns):
    """A line of cells with red noise in many patterns, each a little weaker than the one before."""
    rng = np.random.default_rng(0)
    amounts = lfilter([1], [1, -0.9], rng.standard_normal((patterns, rows)) * 0.19**0.5).T
    values = amounts * 0.995 ** np.arange(patterns) @ rng.standard_normal((patterns, cells))
    coordinates = {"time": np.arange(rows), "x": np.arange(cells) * 1.0}
    return xr.Dataset({"a": (("time", "x"), values)}, coordinates)


def record_of(data, observed):
    series = read_series(data)
    return to_record(series, choose_schema(series, observed))


def paper_spec(system, kind="cgkn", **changes):
    """The paper's networks, as the workflow's config gives them."""
    recipes = yaml.safe_load((ROOT / "config/base.yaml").read_text())["systems"][system]["recipes"]
    ring = tuple(f"x_{i}" for i in range(1, 41))
    names = {
        "psbse": (("x",), ("y", "z")),
        "lorenz96": (ring[::2], ring[1::2]),
        "enso": (("T_W", "T_C", "T_E", "a_p"), ("H_W", "H_C", "H_E")),
    }
    return Spec(kind, *names[system], Recipe(**recipes["all"] | recipes.get(kind, {}) | changes))


def resolved(preset="full", **given):
    return resolve({"preset": preset, **given})


def resolved_recipe(experiment, kind, preset="full"):
    """The settings that the workflow would train that model with."""
    return settings.recipe(resolved(preset), experiment, kind)


def with_defaults(spec, values, **settings):
    """The spec with the anchored method's recipe for those values."""
    settings["linear_start"] = True
    return replace(spec, recipe=default_recipe([values], spec, settings, ANCHORED.defaults))


def train_model(spec, runs, seed=0, device="cpu", **options):
    """Train as the workflow would, but without a last update, a band or baselines."""
    method = experiment_method(spec.kind.replace("linear", "cgreg"), spec.recipe.settings()).method
    problem = Problem(spec, runs, holds_out=method.holds_out)
    return train_candidate(method, lambda: problem, Options(seed, device, **options)).trained.model


def assert_drawn_from(draws, mean, covariance):
    """Some thousand `draws` (members, k) have that law, but for chance."""
    scale = np.sqrt(covariance.diagonal().clip(min=0)) + 1e-5
    assert (np.abs(draws.mean(0) - mean) < 0.08 * scale).all()
    assert (np.abs(np.cov(draws.T) - covariance) < 0.1 * np.outer(scale, scale)).all()


def condition(mean, covariance, known, values):
    """A Gaussian given its entries `known`, by the textbook formula."""
    gain = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known]).T
    return mean + gain @ (values - mean[known]), covariance - gain @ covariance[known]


def joint_gaussian(mean, covariance, transitions):
    """The law of all the states of z' = F z + c + N(0, Q), stacked in one vector."""
    size = len(mean)
    for F, c, Q in transitions:
        cross = F @ covariance[-size:]
        covariance = np.block([[covariance, cross.T], [cross, cross[:, -size:] @ F.T + Q]])
        mean = np.concatenate([mean, F @ mean[-size:] + c])
    return mean, covariance


def ocean(rows):
    """A daily field with time in the middle: three patterns, noise, land and a frozen cell."""
    rng, lat, lon = np.random.default_rng(0), np.arange(-20.0, 21, 10), np.arange(120.0, 221, 10)
    amounts = linear_series(rows).to_numpy() / [1, 10, 100]
    values = 20 + amounts @ rng.standard_normal((3, 55)) + 0.03 * rng.standard_normal((rows, 55))
    values[:, :2], values[:, -1] = np.nan, -1.5
    coordinates = {
        "time": pd.date_range("2000-01-01", periods=rows, unit="us"),
        "lat": ("lat", lat, {"units": "degrees_north"}),
        "lon": lon,
    }
    field = ("time", "lat", "lon"), values.reshape(rows, 5, 11).astype("f4"), {"units": "degC"}
    return xr.Dataset({"temp": field}, coordinates).transpose("lat", "time", "lon")
