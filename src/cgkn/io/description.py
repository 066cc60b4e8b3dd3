"""A description says in words how some data were understood."""

import numpy as np
import pandas as pd

from cgkn.blocks import summed, value_range
from cgkn.io.series import Series, Variable


def printable(text: str) -> str:
    """A terminal would act on control characters."""
    return text if text.isprintable() else repr(text)[1:-1]


def _row(name: str, variable: Variable) -> dict[str, str]:
    values, grid = variable.values, variable.grid
    (lacking,) = summed(lambda block: (np.isnan(block).sum(0),), [values])
    masked = int((lacking == len(values)).sum()) if grid is not None else 0
    gaps = lacking.sum() - len(values) * masked
    cells = "" if grid is None else " × ".join(f"{size} {d}" for d, size in grid.sizes.items())
    cells += f" ({masked} masked)" * bool(masked)
    low, high = (f"{end:.6g}".replace("nan", "-") for end in value_range([values]))
    texts = {"variable": name, "units": variable.units or "-", "min": low, "max": high}
    share = gaps / max(1, values.size - len(values) * masked)
    texts |= {"gaps": f"{gaps} ({share:.1%})", "cells": cells}
    return {key: printable(text) for key, text in texts.items()}


def describe(series: Series) -> str:
    """The time's source, step and period, and each variable's units, range and gaps."""
    times = series.times
    units = f" ({series.time_units})" if series.time_units else ""
    lines = [
        f"time    {printable(series.clock + units) or 'none: the rows are counted'}",
        f"step    {series.step or 'unknown, from one row'}",
        f"period  {times[0]} to {times[-1]}, {len(times)} rows",
        "",
    ]
    table = pd.DataFrame(_row(*pair) for pair in series.variables.items())
    if table.empty:
        return "\n".join([*lines, "There are no variables."])
    return "\n".join([*lines, table.loc[:, (table != "").any()].to_string(index=False)])
