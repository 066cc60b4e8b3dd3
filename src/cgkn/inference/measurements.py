"""Readings as a closed-loop filter takes them: each a value, its variance, and a row of H."""

import numpy as np

from cgkn.blocks import loaded_blocks
from cgkn.filters.tracking import Measurements
from cgkn.io.readings import Readings
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.basis import Basis

# An error that has to be estimated starts at this share of its variable's standard deviation.
FIRST_GUESS = 0.3
# No reading is trusted to more than this share of its variable's variance.
LEAST_VARIANCE = 1e-8


def of_series(
    model: ClosedLoop, values: np.ndarray, errors: np.ndarray | None = None
) -> Measurements:
    """The model's fixed sensors' `values` (T, m). Any `errors` (T, m) replace those of training.

    A NaN value is no reading, and a NaN error is not stated.
    """
    centre, scale = model.units(slice(model.observed))
    slope, offset = (array.cpu().numpy() for array in model.sensor_path.buffers())
    rows, sensors = np.nonzero(~np.isnan(values))
    variances = (model.noise_covariances()[0] * scale**2)[sensors]
    if errors is not None:
        stated = errors[rows, sensors] ** 2 + model.LEFT_OUT * scale[sensors] ** 2
        variances = np.where(np.isnan(stated), variances, stated)
    return Measurements(
        np.ascontiguousarray((slope * scale).T),
        np.empty(0),
        rows.searchsorted(np.arange(len(values) + 1)),
        sensors[:, None].copy(),
        np.ones((len(rows), 1)),
        values[rows, sensors] - (centre + scale * offset)[sensors],
        variances,
        np.full(len(rows), -1),
        sensors.copy(),
        values[rows, sensors],
    )


def of_cells(basis: Basis, readings: Readings, rows: int, inputs: int = 0) -> Measurements:
    """Readings of the basis's cells, over that many `rows`, for a state of `inputs` and modes.

    What the modes leave out of a cell counts as a further error of its readings.
    """
    cells, weights = readings.cells, readings.weights
    used, columns = np.unique(cells, return_inverse=True)
    part = basis.at(used)
    operator = np.pad((part.patterns * (part.scale / part.weight)).T, [(0, 0), (inputs, 0)])
    spreads = np.array([np.sqrt(np.mean(basis.scale[span] ** 2)) for span in readings.spans])
    left_out = (weights * basis.floor[cells] * basis.scale[cells] ** 2).sum(1)
    least = LEAST_VARIANCE * spreads[readings.variables] ** 2 + 1e-300
    return Measurements(
        np.ascontiguousarray(operator),
        (FIRST_GUESS * spreads) ** 2 + 1e-300,
        readings.rows.searchsorted(np.arange(rows + 1)),
        columns.reshape(cells.shape),
        np.ascontiguousarray(weights),
        readings.values - (weights * basis.centre[cells]).sum(1),
        np.nan_to_num(readings.errors) ** 2 + left_out + least,
        np.where(np.isnan(readings.errors), readings.variables, -1),
        cells[np.arange(len(cells)), weights.argmax(1)],
        readings.values,
    )


def sample_cells(cells: np.ndarray, count: int, seed: int = 0) -> Readings:
    """Up to `count` of the values present in each row of `cells` (T, ·), at random, as readings."""
    rng = np.random.default_rng(seed)
    chosen, values = [], []
    for block in loaded_blocks(cells):
        for row in block:
            chosen.append(np.sort(rng.permutation(np.flatnonzero(~np.isnan(row)))[:count]))
            values.append(row[chosen[-1]])
    rows = np.repeat(np.arange(len(cells)), [*map(len, chosen)])
    columns = np.concatenate(chosen)
    exact = np.zeros(len(rows))
    return Readings(
        rows,
        columns[:, None],
        np.ones((len(rows), 1)),
        np.concatenate(values, dtype=float),
        exact,
        exact.astype(int),
        (slice(None),),
    )
