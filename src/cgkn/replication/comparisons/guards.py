"""An ablation shows what each guard and special stage of the anchored method is worth.

No test row is used: each variant is fitted to the early part of a case's training rows, and
scored on the rest of them.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from cgkn.models.base import DynamicalModel
from cgkn.replication.comparisons.interface import Case, compare
from cgkn.replication.comparisons.methods import Ours
from cgkn.replication.paper.tables import Table, digits
from cgkn.training.methods import anchored
from cgkn.training.methods.anchored import ANCHORED

SCORED_SHARE = 0.25
WHOLE = "nothing"


def _unshrunk(
    start: DynamicalModel, trained: DynamicalModel, *_: Any
) -> tuple[DynamicalModel, float]:
    return trained, 1.0


# By what is left out, the keywords of `cgkn.fit` that do so.
VARIANTS: dict[str, dict[str, Any]] = {
    WHOLE: {},
    "trial": {"trial_steps": 0},
    "weight decay": {"weight_decay": 0.0},
    "shrinking": {"method": replace(ANCHORED, train=partial(anchored.train, shrink=_unshrunk))},
    "clamping": {"method": replace(ANCHORED, train=partial(anchored.train, clamp=lambda *_: None))},
    "last update": {"method": replace(ANCHORED, refit=lambda *_: None)},
    "memory": {"memory": ()},
}


def ablate(
    name: str, train: xr.Dataset, warm_up: int, most_rows: int, seed: int, **settings: Any
) -> pd.DataFrame:
    """A row for each variant, on the first `most_rows` of the case's training part."""
    rows = min(train.sizes["time"], most_rows)
    cut = round(rows * (1 - SCORED_SHARE))
    case, later = Case(name, train.isel(time=slice(cut))), train.isel(time=slice(cut, rows))
    return pd.DataFrame(
        {"case": name, "left_out": variant, "seed": seed}
        | compare(Ours, case, later, warm_up, seed, {"method": ANCHORED} | settings | changes)[0]
        for variant, changes in VARIANTS.items()
    )


def guards_table(results: pd.DataFrame) -> Table:
    """The whole method's DA error on each case, and how leaving out each part changes it."""
    errors, seconds = (
        results.pivot_table(column, "left_out", "case", "median", sort=False)
        for column in ("da", "seconds")
    )
    changes = errors / errors.loc[WHOLE] - 1
    times = seconds.sum(axis=1) / seconds.loc[WHOLE].sum()
    rows = [[f"{WHOLE}: the DA error", *map(digits, errors.loc[WHOLE]), "1.0"]]
    rows += [
        [str(variant), *(f"{change:+.1%}" for change in row), f"{times[variant]:.1f}"]
        for variant, row in changes.drop(WHOLE).iterrows()
    ]
    return Table(["Left out", *errors.columns, "Relative time"], rows, [])
