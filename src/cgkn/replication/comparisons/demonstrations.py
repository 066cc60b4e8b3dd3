"""These fits show what length, sparse truth, cycles, inputs and failing sensors do."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.api.fitting import fit
from cgkn.api.model import Model
from cgkn.replication.benchmarks.meters import core_seconds
from cgkn.replication.evaluation.datasets import as_read
from cgkn.systems.datasets import simulate
from cgkn.systems.toys import driven_pendulum, lorenz63, predator_prey

TEST_ROWS, DAYS_PER_MONTH = 2500, 30
STUCK_AT = 20


def _monthly_enso(rows: int) -> pd.DataFrame:
    """The ENSO model's monthly means. Its damping follows the seasons."""
    daily = simulate("enso", rows * DAYS_PER_MONTH).to_dataframe().to_numpy()
    months = pd.date_range("1700-01", periods=rows, freq="MS")
    names = ["T_W", "T_C", "T_E", "a_p", "H_W", "H_C", "H_E"]
    return pd.DataFrame(daily.reshape(rows, DAYS_PER_MONTH, -1).mean(1), months, names)


# Each system, with its observed and its hidden variables.
SYSTEMS: dict[str, tuple[Callable[[int], pd.DataFrame], str, str]] = {
    "lorenz63": (lorenz63, "x", "y,z"),
    "predator_prey": (predator_prey, "prey", "predators"),
    "enso_monthly": (_monthly_enso, "T_W,T_C,T_E", "H_W,H_C,H_E"),
    "driven_pendulum": (driven_pendulum, "angle", "speed"),
}


def demonstrate(
    system: str, rows: int, settings: Mapping[str, Any], truth_every: int = 1, **extras: Any
) -> dict[str, Any]:
    """Fit to `rows` rows with the truth in one of `truth_every`. `extras` are inputs or cycles."""
    make, observed, hidden = SYSTEMS[system]
    data = make(rows + TEST_ROWS)
    train = data.iloc[:rows].copy()
    train.loc[np.arange(rows) % truth_every > 0, hidden.split(",")] = np.nan
    seconds, model = core_seconds(lambda: fit(train, observed, hidden, **extras, **settings))
    given = [f"{name}={value}" for name, value in extras.items()]
    given += [f"truth in one row of {truth_every}"] * (truth_every > 1)
    labels = {"system": system, "rows": rows, "given": ", ".join(given)}
    return labels | _summary(model.score(data.iloc[rows:])) | {"seconds": seconds}


def _summary(scores: pd.DataFrame) -> dict[str, Any]:
    own = scores.loc["cgkn", ["da", "forecast", "coverage"]].to_dict()
    return own | {name: scores["da"].get(name) for name in ("linear", "ridge")}


def _half_missing(data: xr.Dataset, sensors: list[str]) -> xr.Dataset:
    kept = np.random.default_rng(0).random((len(sensors), data.sizes["time"])) < 0.5
    return data.assign(
        {name: data[name].where(own) for name, own in zip(sensors, kept, strict=True)}
    )


def _dead_sensor(data: xr.Dataset, sensors: list[str]) -> xr.Dataset:
    return data.assign({sensors[0]: data[sensors[0]] * np.nan})


def _stuck_sensor(data: xr.Dataset, sensors: list[str]) -> xr.Dataset:
    sensor, rows = data[sensors[0]], np.arange(data.sizes["time"])
    return data.assign({sensors[0]: sensor.copy(data=sensor.values[rows.clip(max=STUCK_AT)])})


def _spikes(data: xr.Dataset, sensors: list[str]) -> xr.Dataset:
    """They are of either sign, and from one to five of the sensor's standard deviations."""
    rng, shape = np.random.default_rng(0), (len(sensors), data.sizes["time"])
    sizes = rng.choice([-1, 1], shape) * rng.uniform(1, 5, shape) * (rng.random(shape) < 0.01)
    spiked = zip(sensors, sizes, strict=True)
    return data.assign({name: data[name] + own * float(data[name].std()) for name, own in spiked})


DAMAGES = {
    "none": ("sound sensors", lambda data, sensors: data),
    "spikes": ("1 % spikes", _spikes),
    "stuck_sensor": ("one sensor stuck", _stuck_sensor),
    "half_missing": ("half of the observations missing", _half_missing),
    "dead_sensor": ("one sensor dead", _dead_sensor),
}


def demonstrate_damage(
    system: str, rows: int, damage: str, models: Sequence[Model], test: xr.Dataset
) -> dict[str, Any]:
    """The median scores of `models` of a comparison's case, whose sensors fail in its test part."""
    words, spoil = DAMAGES[damage]
    damaged = as_read(spoil(test, models[0].observed))
    scores = pd.DataFrame(
        _summary(model.score(damaged))
        | {"uncontrolled": model.score(damaged, quality_control=False).da["cgkn"]}
        for model in models
    ).median()
    return {"system": system, "rows": rows, "given": words, **scores}
