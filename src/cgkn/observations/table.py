"""Every filter takes its observations in this one form: an operator, an error and a time."""

from typing import NamedTuple

import numpy as np

from cgkn.blocks import loaded, loaded_blocks


class Observations(NamedTuple):
    """N observations lie in T time steps, in the order of their `steps`. Observation i is

        values[i] = Σⱼ weights[i, j] × (the column numbered columns[i, j]) + N(0, errors[i]²).

    The columns are those of a result: the observed variables, and then the hidden ones or their
    cells. `columns` and `weights` are (N, c). An error that is not stated is NaN. The paper's
    exact, fixed sensors are the simplest case, with one column each and no error.

    `inputs` (T, ·) are the known forcings at each step. `origins` say where each observation
    stood in its source, as the number of a line or a cell, or −1. All is in the data's units.
    """

    inputs: np.ndarray
    steps: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    origins: np.ndarray

    @classmethod
    def of_columns(
        cls, inputs: np.ndarray, steps: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> "Observations":
        """Each value is of one column, and has no stated error."""
        ones, unstated, nowhere = (np.broadcast_to(fill, len(steps)) for fill in (1.0, np.nan, -1))
        return cls(inputs, steps, columns[:, None], ones[:, None], values, unstated, nowhere)

    @classmethod
    def of_series(
        cls, given: np.ndarray, sensors: int, errors: np.ndarray | None = None
    ) -> "Observations":
        """`given` (T, ·) has that many fixed `sensors`, with NaN in their gaps, and the inputs."""
        series, inputs = np.split(loaded(given).astype(float, copy=False), [sensors], 1)
        present = ~np.isnan(series)
        steps, columns = np.nonzero(present)
        found = cls.of_columns(inputs, steps, columns, series[present])
        return found if errors is None else found._replace(errors=errors[present])

    @classmethod
    def of_random_cells(cls, cells: np.ndarray, count: int, seed: int = 0) -> "Observations":
        """Take up to `count` of the values in each row of `cells` (T, ·) as exact observations."""
        rng = np.random.default_rng(seed)
        chosen, values = [], []
        for block in loaded_blocks(cells):
            for row in block:
                chosen.append(np.sort(rng.permutation(np.flatnonzero(~np.isnan(row)))[:count]))
                values.append(row[chosen[-1]])
        steps = np.repeat(np.arange(len(cells)), [*map(len, chosen)])
        no_inputs = np.empty((len(cells), 0))
        found = cls.of_columns(
            no_inputs, steps, np.concatenate(chosen), np.concatenate(values, dtype=float)
        )
        return found._replace(errors=np.zeros(len(steps)))

    @property
    def length(self) -> int:
        return len(self.inputs)

    @property
    def sensors(self) -> np.ndarray:
        """Each observation counts as a sensor in the column that weighs most in it."""
        if self.columns.shape[1] == 1:
            return self.columns[:, 0]
        return np.take_along_axis(self.columns, self.weights.argmax(1)[:, None], 1)[:, 0]

    def counts(self) -> np.ndarray:
        """Give the number of observations in each step."""
        return np.diff(self.starts())

    def starts(self) -> np.ndarray:
        """Give the number of the first observation of each step, and then N."""
        return self.steps.searchsorted(np.arange(self.length + 1))

    def gaps(self, sensors: int) -> np.ndarray:
        """Mark the steps that lack one of that many fixed `sensors`, or have no observation."""
        return self.counts() < max(sensors, 1)

    def series(self, sensors: int) -> np.ndarray:
        """Give the values (T, sensors) of that many fixed `sensors`, with NaN in their gaps."""
        series = np.full((self.length, sensors), np.nan)
        if sensors:
            series[self.steps, self.sensors] = self.values
        return series

    def where(self, chosen: slice | np.ndarray) -> "Observations":
        """Keep some of the observations, and every step."""
        return Observations(self.inputs, *(array[chosen] for array in self[1:]))

    def without(self, left_out: np.ndarray) -> "Observations":
        return self.where(~left_out) if left_out.any() else self

    def during(self, steps: slice) -> "Observations":
        """Keep some consecutive steps, which then count from 0."""
        first, stop, _ = steps.indices(self.length)
        own = self.where(slice(*self.steps.searchsorted([first, stop])))
        return own._replace(inputs=self.inputs[steps], steps=own.steps - first)

    def moved(self, places: np.ndarray, length: int) -> "Observations":
        """Make step t the step `places[t]` of `length`, or drop it if that lies outside."""
        inside = (places >= 0) & (places < length)
        inputs = np.full((length, self.inputs.shape[1]), np.nan)
        inputs[places[inside]] = self.inputs[inside]
        kept = self._replace(inputs=inputs, steps=places[self.steps]).without(~inside[self.steps])
        return kept.where(np.argsort(kept.steps, kind="stable"))

    def with_noise(self, errors: np.ndarray, seed: int = 0) -> "Observations":
        """Add noise of those standard deviations (N,), and state them."""
        noise = errors * np.random.default_rng(seed).standard_normal(len(errors))
        return self._replace(values=self.values + noise, errors=errors)


def merged(first: Observations, *others: Observations) -> Observations:
    """Join observations of the same steps, under the inputs of the `first`.

    The order within a step depends only on the observations, so shuffling a table changes nothing.
    """
    width = max(part.columns.shape[1] for part in (first, *others))

    def widened(part: Observations) -> Observations:
        margins = [(0, 0), (0, width - part.columns.shape[1])]
        columns, weights = np.pad(part.columns, margins, "edge"), np.pad(part.weights, margins)
        return part._replace(columns=columns, weights=weights)

    by_field = zip(*(widened(part)[1:] for part in (first, *others)), strict=True)
    whole = Observations(first.inputs, *map(np.concatenate, by_field))
    return whole.where(np.lexsort([whole.values, whole.columns[:, 0], whole.steps]))
