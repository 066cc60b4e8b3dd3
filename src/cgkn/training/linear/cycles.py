"""The time of the year or of the day may say something that the observations do not."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from cgkn.blocks import varying_sample
from cgkn.io.record import Record
from cgkn.io.times.cycles import cycle_columns, rows_in_cycle
from cgkn.models.parts.memory import Memory, carried_forward
from cgkn.training.linear.ridge import cross_validated_error

CANDIDATES = ("year", "day")
# A cycle must fit into the record this many times, and last this many rows.
FEWEST_TURNS, FEWEST_ROWS = 2.5, 4
# The least share by which it must cut the cross-validated error of a regression.
WORTH_HAVING = 0.02
MEMORY, MOST_COLUMNS, MOST_ROWS = (1, 1, 3, 9), 32, 50_000


def _given_and_hidden(record: Record) -> tuple[np.ndarray, np.ndarray]:
    return record.values[:, : record.schema.given], record.values[:, record.schema.given :]


def with_cycles(record: Record, cycles: Sequence[str]) -> Record:
    """A record that had none, with their columns."""
    given, hidden = _given_and_hidden(record)
    clock = cycle_columns(record.times, cycles).astype(given.dtype)
    schema = replace(record.schema, cycles=tuple(cycles), cycles_found=True)
    return replace(record, schema=schema, values=np.hstack([given, clock, hidden]))


def _standardised(values: np.ndarray) -> np.ndarray:
    sample = varying_sample([values], MOST_COLUMNS)[0].astype(float)
    return (sample - np.nanmean(sample, 0)) / np.nanstd(sample, 0)


def _regression(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Give the recent observations, and the hidden values.

    Without fixed sensors a cycle counts as climatology, which is all that serves in a long gap.
    """
    given, hidden = map(_standardised, _given_and_hidden(record))
    if not record.schema.observed:
        return np.hstack([carried_forward(given), np.zeros((len(given), 1))]), hidden
    held, memory = carried_forward(given), Memory(given.shape[1], given.shape[1], MEMORY)
    return memory.along(memory.at_rest(held[0]), held[1:]), hidden


def useful_cycles(records: Sequence[Record]) -> tuple[str, ...]:
    """Give those that help a regression for the hidden variables, in the longest run."""
    record = max(records, key=lambda one: len(one.times))
    if (step := record.step) is None or step.unit == "number":
        return ()
    record = replace(record, times=record.times[-MOST_ROWS:], values=record.values[-MOST_ROWS:])
    lengths = {cycle: rows_in_cycle(cycle, step) for cycle in CANDIDATES}
    fitting = [
        c for c, rows in lengths.items() if FEWEST_ROWS <= rows <= len(record.times) / FEWEST_TURNS
    ]
    if not fitting:
        return ()
    x, hidden = _regression(record)
    if not hidden.size:
        return ()
    errors = {}
    for count in range(len(fitting) + 1):
        for cycles in combinations(fitting, count):
            design = np.hstack([x, cycle_columns(record.times, cycles)])
            errors[cycles] = cross_validated_error(design, hidden) / (1 - WORTH_HAVING) ** count
    return min(errors, key=errors.__getitem__)
