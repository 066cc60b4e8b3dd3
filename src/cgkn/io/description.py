"""How some data were understood, in words."""

import numpy as np
import pandas as pd

from cgkn.io.series import Series, Variable


def printable(text: str) -> str:
    """A terminal would act on control characters."""
    return text if text.isprintable() else repr(text)[1:-1]


def _row(name: str, variable: Variable) -> dict[str, str]:
    values, grid = variable.values, variable.grid
    masked = int(np.isnan(np.fmax.reduce(values)).sum()) if grid is not None else 0
    gaps = np.count_nonzero(np.isnan(values)) - len(values) * masked
    cells = "" if grid is None else " × ".join(f"{size} {d}" for d, size in grid.sizes.items())
    cells += f" ({masked} masked)" * bool(masked)
    low, high = (f"{f.reduce(values, None):.6g}".replace("nan", "-") for f in (np.fmin, np.fmax))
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
