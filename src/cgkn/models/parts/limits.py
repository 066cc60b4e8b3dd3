"""What a model has learned to expect of each sensor, for quality control."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class SensorLimits:
    """Each array has a value for each fixed sensor or, if there are none, for each hidden cell.

    gate         an innovation of more standard deviations than this is implausible,
    least        if it is also larger than this
    tolerance    readings that differ by no more than this are equal
    repeats      more equal readings in a row than this mean a stuck sensor
    low, high    the extremes of training, at which a series may rest for any time
    """

    gate: np.ndarray
    least: np.ndarray
    tolerance: np.ndarray
    repeats: np.ndarray
    low: np.ndarray
    high: np.ndarray
