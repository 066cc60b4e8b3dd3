"""The columns of a table that a model uses, in the model's order."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cgkn.errors import CGKNError
from cgkn.io.series import find_columns

Names = str | Sequence[str]


@dataclass(frozen=True)
class Record:
    """`values` is (T, observed then hidden), on the regular axis `times`. NaN marks a gap."""

    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    times: pd.Index
    values: np.ndarray
    units: dict[str, str]

    @property
    def names(self) -> tuple[str, ...]:
        return self.observed + self.hidden


def select(table: pd.DataFrame, observed: Names, hidden: Names | None = None) -> Record:
    """By default every other column is hidden. Incomplete rows at either end are dropped."""
    available = list(table.columns)
    seen = find_columns(observed, available)
    rest = tuple(name for name in available if name not in seen)
    unseen = rest if hidden is None else find_columns(hidden, available)
    if both := sorted({*seen} & {*unseen}):
        raise CGKNError(f"{', '.join(both)} cannot be both observed and hidden. Choose one.")
    if not seen or not unseen:
        raise CGKNError(
            f"A model needs an observed and a hidden variable, from: {', '.join(available)}. "
            "Training data must hold both kinds."
        )
    values = table[[*seen, *unseen]].to_numpy(copy=True)
    complete = np.flatnonzero(~np.isnan(values).any(1))
    rows = slice(complete[0], complete[-1] + 1) if len(complete) else slice(None)
    units = {k: v for k, v in table.attrs.get("units", {}).items() if k in (*seen, *unseen, "time")}
    return Record(seen, unseen, table.index[rows], np.ascontiguousarray(values[rows]), units)
