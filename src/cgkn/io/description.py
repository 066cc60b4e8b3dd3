"""A description says in words how some data were understood."""

import numpy as np
import pandas as pd

from cgkn.blocks import summed, value_range
from cgkn.errors import CGKNError
from cgkn.io.datasets import time_of
from cgkn.io.grids.coordinates import places_in
from cgkn.io.grids.places import USUAL_UNITS, role_of_name
from cgkn.io.reading import Opened, as_series, naming, rows_as_they_come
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


def _has_places_by_line(opened: Opened) -> bool:
    _, table, options = opened
    if isinstance(table, pd.DataFrame):
        return {*USUAL_UNITS} <= {*map(role_of_name, table.columns)}
    time = time_of(table, options)
    return any(time is None or {*table[k].dims} & {*table[time].dims} for k in places_in(table))


def _lines(opened: Opened) -> Series:
    source, table, options = opened
    with naming(source):
        return rows_as_they_come(table, options, None, for_model=False, by_line=True)


def describe(opened: Opened) -> str:
    """Data that are no regular series are refused, unless they are scattered observations."""
    try:
        series = as_series([opened], None, for_model=False)
    except CGKNError as error:
        if not _has_places_by_line(opened) or not len((series := _lines(opened)).times):
            raise
        advice = "A model takes these as scattered observations, and fit needs --step and --grid."
        return _described(series, f"none. {advice}\n        As a series: {printable(str(error))}")
    return _described(series, str(series.step or "unknown, from one row"))


def _described(series: Series, step: str) -> str:
    """The time's source, step and period, and each variable's units, range and gaps."""
    times = series.times
    units = f" ({series.time_units})" if series.time_units else ""
    lines = [
        f"time    {printable(series.clock + units) or 'none: the rows are counted'}",
        f"step    {step}",
        f"period  {times.min()} to {times.max()}, {len(times)} rows",
        "",
    ]
    table = pd.DataFrame(_row(*pair) for pair in series.variables.items())
    if table.empty:
        return "\n".join([*lines, "There are no variables."])
    return "\n".join([*lines, table.loc[:, (table != "").any()].to_string(index=False)])
