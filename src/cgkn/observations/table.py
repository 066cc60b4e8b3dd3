"""Every filter takes its observations in this one form: an operator, an error and a time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cgkn.blocks import loaded, loaded_blocks
from cgkn.observations.operators import Operators

# A filter may copy the operators of a piece, if they have no more weights than this in all.
MOST_WEIGHTS = 2**20
_WEIGHT_LEVELS = 64
_OF_EACH = ("steps", "which", "values", "errors", "origins", "offsets", "durations")


def taken(array: np.ndarray, chosen: slice | np.ndarray, count: int) -> np.ndarray:
    """An array that only repeats one number goes on taking no memory."""
    if not array.ndim:
        return array
    return np.broadcast_to(array[:1], count) if array.strides == (0,) and count else array[chosen]


def _hashed(arrays: Sequence[np.ndarray]) -> np.ndarray:
    found = np.zeros(len(arrays[0]), np.uint64)
    for array in arrays:
        found = pd.util.hash_array(found + pd.util.hash_array(np.ascontiguousarray(array)))
    return found


class Observations(NamedTuple):
    """N observations lie in T time steps, in the order of their `steps`. Observation i is

        values[i] = (the operator numbered which[i]) + N(0, errors[i]²).

    An error that is not stated is NaN. The paper's exact, fixed sensors are the simplest case,
    with one column each and no error. All is in the data's units.

    inputs      (T, ·): the known forcings at each step
    origins     where each stood in its source, as the number of a line or a cell, or −1
    offsets     its own time less its step's, in steps. One before its step is `early` by so much.
    durations   it is the mean over this many steps, up to its own time
    lives       (T,): see `with_lives`

    The last three may be one number for all.
    """

    inputs: np.ndarray
    operators: Operators
    steps: np.ndarray
    which: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    origins: np.ndarray
    offsets: np.ndarray = np.zeros(())
    durations: np.ndarray = np.ones(())
    lives: np.ndarray = np.zeros((), int)

    @classmethod
    def of_columns(
        cls, inputs: np.ndarray, steps: np.ndarray, columns: np.ndarray, values: np.ndarray
    ) -> "Observations":
        """Each value is of one column, and has no stated error."""
        unstated, nowhere = (np.broadcast_to(fill, len(steps)) for fill in (np.nan, -1))
        operators = Operators.of_columns(columns.max(initial=-1) + 1)
        return cls(inputs, operators, steps, columns, values, unstated, nowhere)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Observations":
        operators = Operators(*(arrays[name] for name in Operators._fields))
        return cls(arrays["inputs"], operators, *(arrays[name] for name in _OF_EACH))

    def arrays(self) -> dict[str, np.ndarray]:
        """Give it as a file can hold it."""
        of_each = {name: self.each(name) for name in _OF_EACH}
        return {"inputs": self.inputs} | self.operators._asdict() | of_each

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

    def each(self, name: str) -> np.ndarray:
        """Give one of the fields with a number for each observation."""
        return np.broadcast_to(getattr(self, name), len(self.values))

    @property
    def own_operators(self) -> Operators:
        """Give one for each observation."""
        return self.operators.at(self.which)

    @property
    def sensors(self) -> np.ndarray:
        return np.asarray(self.operators.sensors[self.which])

    @property
    def early(self) -> np.ndarray:
        return np.maximum(-self.offsets, 0)

    @property
    def reach(self) -> np.ndarray:
        """Each depends on the state up to this many steps before its own, a fraction included."""
        return np.round(self.early + self.durations - 1, 6)

    @property
    def earliest_step(self) -> int:
        """Some observation depends on the state at this step, and none on an earlier one."""
        return int((self.steps - np.ceil(self.reach)).min(initial=np.inf if len(self.steps) else 0))

    def with_lives(self) -> "Observations":
        """Note at each step for how many steps a filter must keep the sum of the states that it
        begins there (`cgkn.filters.sums`). A part of the record then still knows that."""
        if not self.reach.any():
            return self
        lives = np.zeros(self.length, int) + self.lives
        reach = np.broadcast_to(self.reach, len(self.values))
        for ages in (np.floor(reach).astype(int), np.ceil(reach).astype(int)):
            begins = self.steps - ages + 1
            inside = (ages > 0) & (begins >= 0)
            np.maximum.at(lives, begins[inside], ages[inside])
        return self._replace(lives=lives)

    def counts(self) -> np.ndarray:
        """Give the number of observations in each step."""
        return np.diff(self.starts())

    def starts(self) -> np.ndarray:
        """Give the number of the first observation of each step, and then N."""
        return self.steps.searchsorted(np.arange(self.length + 1))

    def pieces(self, most_steps: int) -> list[slice]:
        """Cut the steps into stretches with no more of them, and few enough observations."""
        starts, found, first = self.starts(), [], 0
        most = MOST_WEIGHTS // self.operators.columns.shape[1]
        while first < self.length:
            stop = int(starts.searchsorted(starts[first] + most, "right")) - 1
            found.append(slice(first, first := min(max(stop, first + 1), first + most_steps)))
        return found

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
        count = len(self.steps[chosen])
        kept: dict[str, Any] = {n: taken(getattr(self, n), chosen, count) for n in _OF_EACH}
        found = self._replace(**kept)
        if count >= len(self.operators.kinds):
            return found
        return found._replace(operators=found.own_operators, which=np.arange(count))

    def without(self, left_out: np.ndarray) -> "Observations":
        return self.where(~left_out) if left_out.any() else self

    def during(self, steps: slice) -> "Observations":
        """Keep some consecutive steps, which then count from 0."""
        first, stop, _ = steps.indices(self.length)
        own = self.where(slice(*self.steps.searchsorted([first, stop])))
        lives = self.lives[steps] if self.lives.ndim else self.lives
        return own._replace(inputs=self.inputs[steps], steps=own.steps - first, lives=lives)

    def moved(self, places: np.ndarray, length: int) -> "Observations":
        """Make step t the step `places[t]` of `length`, or drop it if that lies outside."""
        inside = (places >= 0) & (places < length)
        inputs = np.full((length, self.inputs.shape[1]), np.nan)
        inputs[places[inside]] = self.inputs[inside]
        kept = self._replace(inputs=inputs, steps=places[self.steps], lives=np.zeros((), int))
        kept = kept.without(~inside[self.steps])
        return kept.where(np.argsort(kept.steps, kind="stable"))

    def identities(self) -> np.ndarray:
        """Give a hash of each one's time and operator."""
        columns, weights, kinds = self.operators
        place = _hashed([kinds, *((columns**power * weights).sum(1) for power in (1.0, 2.0))])
        timing = (self.each(name).round(6) + 0.0 for name in ("offsets", "durations"))
        return _hashed([place[self.which], self.steps.astype(int), *timing])

    def fingerprints(self) -> np.ndarray:
        """Give a hash of each one's value too. Equal ones are told apart by counting them.

        Places and values are rounded, since another file may store them in single precision.
        """
        heaviest = self.operators.weights.max(1, keepdims=True, initial=1e-300)
        weights = np.rint(self.operators.weights / heaviest * _WEIGHT_LEVELS)
        rounded = self._replace(operators=self.operators._replace(weights=weights))
        alike = pd.Series(_hashed([rounded.identities(), self.values.astype(np.float32)]))
        return _hashed([alike.to_numpy(), alike.groupby(alike).cumcount().to_numpy()])

    def with_noise(self, errors: np.ndarray, seed: int = 0) -> "Observations":
        """Add noise of those standard deviations (N,), and state them."""
        noise = errors * np.random.default_rng(seed).standard_normal(len(errors))
        return self._replace(values=self.values + noise, errors=errors)


def _concatenated(name: str, parts: Sequence[Observations]) -> np.ndarray:
    arrays = [getattr(part, name) for part in parts]
    if all(not own.ndim and own == arrays[0] for own in arrays):
        return np.asarray(arrays[0])
    each = [part.each(name) for part in parts]
    if all(own.strides == (0,) and np.array_equal(own[:1], each[0][:1], True) for own in each):
        return np.broadcast_to(each[0][:1], sum(map(len, each)))
    return np.concatenate(each)


def merged(first: Observations, *others: Observations) -> Observations:
    """Join observations of the same steps, under the inputs of the `first`.

    The order within a step depends only on the observations, so shuffling a table changes nothing.
    """
    whole, *rest = parts = [part for part in (first, *others) if len(part.values)] or [first]
    if rest:
        firsts = np.cumsum([0, *(len(part.operators.kinds) for part in parts)]).tolist()
        parts = [part._replace(which=part.which + at) for part, at in zip(parts, firsts)]  # noqa: B905
        operators = Operators.joined([part.operators for part in parts])
        whole = whole._replace(
            operators=operators, **{n: _concatenated(n, parts) for n in _OF_EACH}
        )
    order = np.lexsort([whole.values, whole.operators.columns[whole.which, 0], whole.steps])
    return whole.where(order)._replace(inputs=first.inputs, lives=first.lives)
