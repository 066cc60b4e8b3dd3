"""Quality control learns what to expect of each sensor from how it behaved in training."""

import numpy as np

from cgkn.blocks import columns_at, extremes
from cgkn.calibration.denial import typical_observations
from cgkn.filters.assimilation import Assimilation
from cgkn.models.base import StochasticModel
from cgkn.observations import quality
from cgkn.observations.quality import SensorLimits
from cgkn.observations.table import Observations
from cgkn.training.climatology import spread_sample
from cgkn.training.problem import Problem
from cgkn.training.runs import joined

# The gate lies this far beyond the 99.9 % quantile at least, and further if the tail is heavy.
GATE_MARGIN = 1.5
# An innovation is harmless below this share of its sensor's deviation, if it often moves as much.
HARMLESS, OFTEN = 0.3, 0.98
# Observations count as equal within this share of their typical change.
TOLERANCE = 0.001
# So many of the longest spells of equal values may be faults themselves. The limit has a margin.
FAULTY_SPELLS, REPEATS_MARGIN = 2, 2
# However tame a sensor was in training, its limits are no lower than these.
LEAST_GATE, FEWEST_REPEATS = 5.0, 3
MOST_CELLS = 100


def _innovation_sizes(model: StochasticModel, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Give each observation's sensor, and its innovation as the gate judges it."""
    assimilation, sensors, sizes = Assimilation(model), [], []
    for run in spread_sample(problem.whole_runs, model.spec.sites):
        observations = typical_observations(model.spec, run)
        own = assimilation.gated_sizes(observations, assimilation.filter(observations)[0])
        usable = np.isfinite(own) & (observations.steps >= model.recipe.scoring.warm_up)
        sensors.append(observations.sensors[usable])
        sizes.append(own[usable])
    return np.concatenate(sensors), np.concatenate(sizes)


def _gate(sizes: np.ndarray) -> float:
    """It comes from quantiles, which a few faults in the training data do not move."""
    rare, rarer, largest = np.quantile(sizes, [0.99, 0.999, 1]) if sizes.any() else (1, 1, 1)
    extrapolated = rarer * max(GATE_MARGIN, (rarer / max(rare, 1)) ** 1.5)
    return max(LEAST_GATE, min(extrapolated, GATE_MARGIN * largest))


def _of_changes(values: np.ndarray, low: float, high: float) -> tuple[float, float, float]:
    """The least innovation, the tolerance and the most repeats, of like sensors (T, sensors)."""
    changes = np.concatenate([np.abs(np.diff(one[~np.isnan(one)])) for one in values.T])
    typical, large = np.quantile(changes[changes > 0], [0.5, OFTEN]) if changes.any() else (0, 0)
    tolerance = TOLERANCE * typical
    observations = Observations.of_series(values, values.shape[1])
    history = quality.History.blank(values.shape[1])
    tolerances = np.full(values.shape[1], tolerance)
    counts = quality.repeats(observations.sensors, observations.values, tolerances, history)
    counts = counts[
        (observations.values > low + tolerance) & (observations.values < high - tolerance)
    ]
    # So many spells reach each length.
    longest = int((np.bincount(counts) > FAULTY_SPELLS).sum())
    deviation = np.nanstd(values)
    repeats = max(FEWEST_REPEATS, REPEATS_MARGIN * longest)
    return min(large, HARMLESS * deviation), tolerance, repeats


def learn_sensor_limits(model: StochasticModel, problem: Problem) -> SensorLimits:
    """The cells of one variable share their limits, and so do the sites of a ring."""
    m, runs = model.observed, problem.whole_runs
    counts = ([m] if model.layout.ring else [1] * m) if m else problem.sizes
    first = 0 if m else model.given
    sensors, sizes = _innovation_sizes(model, problem)
    found = []
    for count, stop in zip(counts, np.cumsum(counts), strict=True):
        own = sizes[(sensors >= stop - count) & (sensors < stop)]
        columns = [run[:, first + stop - count : first + stop] for run in runs]
        lowest, highest = extremes(columns)
        low, high = float(np.fmin.reduce(lowest)), float(np.fmax.reduce(highest))
        present = np.flatnonzero(~np.isnan(lowest))
        chosen = present[:: 1 + len(present) // MOST_CELLS] if len(present) else np.arange(1)
        values = joined([columns_at(part, chosen) for part in columns]).astype(float)
        found.append([_gate(own), *_of_changes(values, low, high), low, high])
    return SensorLimits(*np.repeat(found, counts, 0).T)
