"""Tables as they arrive: their rows may repeat, come out of order, or have a wrong time."""

import logging
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from cgkn.errors import NoRows
from cgkn.io.joining import put_together
from cgkn.io.reading import Opened, naming, rows_as_they_come
from cgkn.io.series import Series
from cgkn.io.times.axis import OffTheSteps, TimeStep, grid_rows

_log = logging.getLogger("cgkn")


def _on_the_grid(part: Series, known: pd.Index, step: TimeStep) -> tuple[Series, np.ndarray]:
    """Give its rows that lie whole steps from the `known` times, and their numbers."""
    rows, fits = grid_rows(part.times, known, step)
    if fits.mean() < 0.5:
        raise OffTheSteps(
            f"The time from {known[-1]} to {part.times[~fits][0]} is no multiple of the step "
            f"{step}. Resample the data to that step."
        )
    if not fits.all():
        _log.warning(
            "%d row(s), such as that at %s, lie between the steps, and are left out.",
            (~fits).sum(), part.times[~fits][-1],
        )  # fmt: skip
    return part.at(np.flatnonzero(fits)), rows[fits]


def feed_series(
    tables: Sequence[Opened],
    step: TimeStep,
    known: pd.Index | None,
    timed: Callable[[Series], Series],
) -> Series:
    """One row for each time that the tables name, in the order of arrival.

    A later row fills in or corrects an earlier one of the same time. The `known` times fix the
    grid, and `timed` gives times and their step to rows that have none.
    """
    parts, numbers = [], []
    for source, table, options in tables:
        with naming(source):
            part = timed(rows_as_they_come(table, options, step, for_model=True))
            if not len(part.times):
                continue
            if part.times.is_monotonic_decreasing and part.times.is_unique:
                part = part.at(slice(None, None, -1))
            known = part.times[[len(part.times) // 2]] if known is None else known
            part, rows = _on_the_grid(part, known, part.step or step)
        repeats = pd.Series(rows).groupby(rows).cumcount().to_numpy()
        for own in (np.flatnonzero(repeats == count) for count in range(repeats.max() + 1)):
            parts.append(part.at(own))
            numbers.append(rows[own])
    if not parts:
        raise NoRows("There are no rows.")
    every = pd.Index(np.concatenate(numbers))
    first = ~every.duplicated()
    times = parts[0].times.append([part.times for part in parts[1:]])[first]
    return put_together(parts, [every[first].get_indexer(own) for own in numbers], times, True)
