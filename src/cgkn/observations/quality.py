"""Quality control decides which observations to reject, which makes them gaps.

An observation is *implausible* if its normalised innovation passes the sensor's gate, which widens
while the innovations are large in general. If a sensor insists, or most sensors do together, the
jump is real. A sensor is *stuck* if it repeats one value for longer than it ever did in training.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cgkn.observations.table import Observations

USED, IMPLAUSIBLE, STUCK = 0, 1, 2
MEANINGS = "used implausible stuck"


@dataclass(frozen=True)
class SensorLimits:
    """Each array has a value for each fixed sensor or, if there are none, for each hidden cell.

    gate         an innovation of more standard deviations than this is implausible,
    least        if it is also larger than this
    tolerance    values that differ by no more than this are equal
    repeats      more equal values in a row than this mean a stuck sensor
    low, high    the extremes of training, at which a series may rest for any time
    """

    gate: np.ndarray
    least: np.ndarray
    tolerance: np.ndarray
    repeats: np.ndarray
    low: np.ndarray
    high: np.ndarray


class History(NamedTuple):
    """Each sensor has its `last_value`, the `repeats` of that, and a count of its `outliers` in a
    row. `outlying_steps` (1,) counts the steps in a row in which most observations were such."""

    last_value: np.ndarray
    repeats: np.ndarray
    outliers: np.ndarray
    outlying_steps: np.ndarray

    @classmethod
    def blank(cls, sensors: int) -> "History":
        repeats, outliers = np.zeros((2, sensors), np.int32)
        return cls(np.full(sensors, np.nan), repeats, outliers, np.zeros(1, np.int32))


def streaks(flags: np.ndarray, sensors: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Count how many of each one's sensor's in a row have the flag, after so many `before`."""
    counts = np.zeros(len(flags), np.int32)
    if not flags.any():
        return counts
    order = np.argsort(sensors, kind="stable")
    flags, sensors, places = flags[order], sensors[order], np.arange(len(order))
    opens = np.diff(sensors, prepend=-1) != 0
    starts = np.maximum.accumulate(np.where(~flags | opens, places, 0))
    counts[order] = places - starts + flags[starts] * (1 + before[sensors[starts]])
    return counts


class Batches(NamedTuple):
    """A sensor's observations in one step count as one. Each has the `number` of its batch, and
    each batch its step and its sensor."""

    number: np.ndarray
    steps: np.ndarray
    sensors: np.ndarray

    @classmethod
    def of(cls, observations: Observations) -> "Batches":
        steps, sensors = observations.steps, observations.sensors
        keys = steps * (1 + int(sensors.max(initial=0))) + sensors
        if (np.diff(keys) > 0).all():
            return cls(np.arange(len(keys)), steps, sensors)
        _, firsts, number = np.unique(keys, return_index=True, return_inverse=True)
        return cls(number, steps[firsts], sensors[firsts])

    def means(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.bincount(self.number, values) / np.bincount(self.number))


def repeats(
    sensors: np.ndarray, values: np.ndarray, tolerance: np.ndarray, history: History
) -> np.ndarray:
    """Count how many of each one's sensor's in a row have equalled the one before."""
    order = np.argsort(sensors, kind="stable")
    own, values = sensors[order], values[order]
    opens = np.diff(own, prepend=-1) != 0
    equal = np.empty(len(order), bool)
    previous = np.where(opens, history.last_value[own], np.roll(values, 1))
    equal[order] = np.abs(values - previous) <= tolerance[own]
    return streaks(equal, sensors, history.repeats)


def _noted(before: np.ndarray, sensors: np.ndarray, values: np.ndarray) -> np.ndarray:
    after = before.copy()
    after[sensors] = values  # Of a sensor's several, the last stays.
    return after


def check_values(
    observations: Observations, limits: SensorLimits, history: History, wild: float
) -> tuple[np.ndarray, History]:
    """Give the flags that the values alone call for, and the history after them all."""
    sensors, values = observations.sensors, observations.values
    batches = Batches.of(observations)
    means = batches.means(values)
    counts = repeats(batches.sensors, means, limits.tolerance, history)
    low, high, tolerance = limits.low[sensors], limits.high[sensors], limits.tolerance[sensors]
    resting = (np.abs(values - low) <= tolerance) | (np.abs(values - high) <= tolerance)
    flags = np.where((counts[batches.number] >= limits.repeats[sensors]) & ~resting, STUCK, USED)
    flags[np.maximum(low - values, values - high) > wild * (high - low)] = IMPLAUSIBLE
    after = history._replace(
        last_value=_noted(history.last_value, batches.sensors, means),
        repeats=_noted(history.repeats, batches.sensors, counts),
    )
    return flags.astype(np.int8), after


def gated_sizes(
    observations: Observations, normalised: np.ndarray, before: np.ndarray, averages: np.ndarray
) -> np.ndarray:
    """Give the sizes of `normalised` innovations, relative to those of the steps before each.

    `averages` (T, spans) are the running ones of their squares, and go on from those `before`.
    """
    usual_square = np.append(before[-1], averages[:, -1])[observations.steps]
    return np.abs(normalised) / np.sqrt(np.maximum(usual_square, 1))


def check_outliers(
    observations: Observations, outliers: np.ndarray, history: History, patience: int
) -> tuple[np.ndarray, History]:
    """Mark those of the `outliers`, beyond their gate, that are implausible. Give the history."""
    if not len(outliers):
        return outliers, history
    steps, batches = observations.steps, Batches.of(observations)
    counts = streaks(batches.means(outliers) > 0.5, batches.sensors, history.outliers)
    step = np.cumsum(np.diff(steps, prepend=steps[0]) != 0)
    of_batches = np.cumsum(np.diff(batches.steps, prepend=steps[0]) != 0)
    mostly = np.bincount(of_batches, counts > 0) > np.bincount(of_batches) / 2
    step_counts = streaks(mostly, np.zeros(len(mostly), int), history.outlying_steps)
    implausible = outliers & (counts[batches.number] <= patience) & (step_counts[step] <= patience)
    after = history._replace(
        outliers=_noted(history.outliers, batches.sensors, counts), outlying_steps=step_counts[-1:]
    )
    return implausible, after
