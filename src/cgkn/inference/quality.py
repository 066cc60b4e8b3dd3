"""Quality control: which readings to set aside as gaps.

A reading is *implausible* if its innovation passes the sensor's gate, which widens while the filter
is often surprised. If a sensor insists, or most sensors do together, the jump is real. A sensor is
*stuck* if it repeats one value for longer than it ever did in training.
"""

from typing import NamedTuple

import numpy as np

from cgkn.models.parts.limits import SensorLimits

USED, IMPLAUSIBLE, STUCK = 0, 1, 2
MEANINGS = "used implausible stuck"
# So many implausible readings in a row are set aside, and further ones believed.
PATIENCE = 3
# Nothing is believed that lies this many times the training range beyond it.
WILD = 1000


class Offered(NamedTuple):
    """Readings in the order of their `rows`: the `values` of some `sensors`."""

    rows: np.ndarray
    sensors: np.ndarray
    values: np.ndarray

    def at(self, chosen: slice | np.ndarray) -> "Offered":
        return Offered(*(array[chosen] for array in self))


class History(NamedTuple):
    """By sensor, its `last` value, how many `repeats` of it there were, and how many readings in a
    row were `odd`. `odd_rows` (1,) counts the rows in a row in which most readings were."""

    last: np.ndarray
    repeats: np.ndarray
    odd: np.ndarray
    odd_rows: np.ndarray

    @classmethod
    def blank(cls, sensors: int) -> "History":
        repeats, odd = np.zeros((2, sensors), np.int32)
        return cls(np.full(sensors, np.nan), repeats, odd, np.zeros(1, np.int32))


def streaks(flags: np.ndarray, sensors: np.ndarray, before: np.ndarray) -> np.ndarray:
    """For each reading, how many of its sensor's in a row have the flag, after so many `before`."""
    counts = np.zeros(len(flags), np.int32)
    if not flags.any():
        return counts
    order = np.argsort(sensors, kind="stable")
    flags, sensors, places = flags[order], sensors[order], np.arange(len(order))
    opens = np.diff(sensors, prepend=-1) != 0
    starts = np.maximum.accumulate(np.where(~flags | opens, places, 0))
    counts[order] = places - starts + flags[starts] * (1 + before[sensors[starts]])
    return counts


def repeats(offered: Offered, tolerance: np.ndarray, history: History) -> np.ndarray:
    """For each reading, how many of its sensor's in a row have equalled the one before."""
    order = np.argsort(offered.sensors, kind="stable")
    sensors, values = offered.sensors[order], offered.values[order]
    opens = np.diff(sensors, prepend=-1) != 0
    equal = np.empty(len(order), bool)
    previous = np.where(opens, history.last[sensors], np.roll(values, 1))
    equal[order] = np.abs(values - previous) <= tolerance[sensors]
    return streaks(equal, offered.sensors, history.repeats)


def _noted(before: np.ndarray, sensors: np.ndarray, values: np.ndarray) -> np.ndarray:
    after = before.copy()
    after[sensors] = values  # Of a sensor's several, the last stays.
    return after


def judge_values(
    offered: Offered, limits: SensorLimits, history: History
) -> tuple[np.ndarray, History]:
    """What the values alone tell: a flag for each reading, and the history after them all."""
    _, sensors, values = offered
    counts = repeats(offered, limits.tolerance, history)
    low, high, tolerance = limits.low[sensors], limits.high[sensors], limits.tolerance[sensors]
    resting = (np.abs(values - low) <= tolerance) | (np.abs(values - high) <= tolerance)
    flags = np.where((counts >= limits.repeats[sensors]) & ~resting, STUCK, USED)
    flags[np.maximum(low - values, values - high) > WILD * (high - low)] = IMPLAUSIBLE
    last, counted = _noted(history.last, sensors, values), _noted(history.repeats, sensors, counts)
    return flags.astype(np.int8), history._replace(last=last, repeats=counted)


def beyond_the_usual(sizes: np.ndarray, surprise: np.ndarray) -> np.ndarray:
    """Innovations of those `sizes` in standard deviations, less the slow `surprise` before."""
    return np.abs(sizes) / np.sqrt(np.maximum(surprise, 1))


def judge_odd(offered: Offered, odd: np.ndarray, history: History) -> tuple[np.ndarray, History]:
    """Which of the readings that are `odd`, beyond their gate, to set aside. Also the history."""
    if not len(odd):
        return odd, history
    counts = streaks(odd, offered.sensors, history.odd)
    row = np.cumsum(np.diff(offered.rows, prepend=offered.rows[0]) != 0)
    mostly = np.bincount(row, odd) > np.bincount(row) / 2
    row_counts = streaks(mostly, np.zeros(len(mostly), int), history.odd_rows)
    implausible = odd & (counts <= PATIENCE) & (row_counts[row] <= PATIENCE)
    counted = _noted(history.odd, offered.sensors, counts)
    return implausible, history._replace(odd=counted, odd_rows=row_counts[-1:])
