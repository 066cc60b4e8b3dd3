"""What the record's length, sparse truth, cycles and inputs do to `cgkn.fit` with its defaults."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cgkn.api.fitting import fit
from cgkn.replication.benchmarks.meters import core_seconds
from cgkn.systems.datasets import simulate
from cgkn.systems.toys import driven_pendulum, lorenz63, predator_prey

TEST_ROWS, DAYS_PER_MONTH = 2500, 30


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
    system: str, rows: int, settings: Mapping[str, Any], truth_every: int = 1, **extras: str
) -> dict[str, Any]:
    """Fit to `rows` rows with the truth in one of `truth_every`. `extras` are inputs or cycles."""
    make, observed, hidden = SYSTEMS[system]
    data = make(rows + TEST_ROWS)
    train = data[:rows].copy()
    train.loc[np.arange(rows) % truth_every > 0, hidden.split(",")] = np.nan
    seconds, model = core_seconds(lambda: fit(train, observed, hidden, **extras, **settings))  # type: ignore[arg-type]
    scores = model.score(data[rows:])
    given = [f"{name}={value}" for name, value in extras.items()]
    given += [f"truth in one row of {truth_every}"] * (truth_every > 1)
    own = scores.loc["cgkn", ["da", "forecast", "coverage"]].to_dict()
    rivals = {name: scores["da"].get(name) for name in ("linear", "ridge")}
    return {
        "system": system,
        "rows": rows,
        "given": ", ".join(given),
        **own,
        **rivals,
        "seconds": seconds,
    }
