"""A stream's open rows: the recent ones, which a late or corrected reading may still change."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.api.observations import Observations
from cgkn.io.readings import Readings
from cgkn.io.times.axis import TimeStep, times_at
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.fitted import Fitted


def _some(readings: Readings, chosen: np.ndarray) -> Readings:
    return Readings._make([*(array[chosen] for array in readings[:-1]), readings.spans])


def _identities(readings: Readings) -> pd.MultiIndex:
    """Equal readings in one table are told apart by counting them."""
    place = (readings.cells * readings.weights).sum(1)
    table = pd.DataFrame(np.column_stack([readings.rows, place, readings.values]))
    return pd.MultiIndex.from_frame(table.assign(repeat=table.groupby([0, 1, 2]).cumcount()))


def _together(first: Readings, second: Readings) -> Readings:
    """In the order in which `cgkn.io.readings.gather_readings` would put them."""
    width = max(first.cells.shape[1], second.cells.shape[1])

    def widened(one: Readings) -> Readings:
        margins = [(0, 0), (0, width - one.cells.shape[1])]
        cells, weights = np.pad(one.cells, margins, "edge"), np.pad(one.weights, margins)
        return one._replace(cells=cells, weights=weights)

    pairs = zip(widened(first)[:-1], widened(second)[:-1], strict=True)
    both = Readings._make([*map(np.concatenate, pairs), second.spans])
    return _some(both, np.lexsort([both.values, both.cells[:, 0], both.rows]))


class Rows(NamedTuple):
    """In the order of their arrival. The `numbers` count steps from the stream's newest row.

    `given` and `errors` are as in `Observations`, and the `readings` lie in rows of those numbers.
    """

    numbers: np.ndarray
    times: pd.Index
    given: np.ndarray
    errors: np.ndarray
    readings: Readings | None

    @classmethod
    def of(cls, new: Observations, numbers: np.ndarray, observed: int) -> "Rows":
        errors = np.full((len(numbers), observed), np.nan) if new.errors is None else new.errors
        readings = new.readings and new.readings._replace(rows=numbers[new.readings.rows])
        return cls(numbers, new.times, new.given, errors, readings)

    def where(self, kept: np.ndarray) -> "Rows":
        numbers, readings = self.numbers[kept], self.readings
        readings = readings and _some(readings, np.isin(readings.rows, numbers))
        return Rows(numbers, self.times[kept], self.given[kept], self.errors[kept], readings)

    def counted_from(self, newest: int) -> "Rows":
        readings = self.readings and self.readings._replace(rows=self.readings.rows - newest)
        return self._replace(numbers=self.numbers - newest, readings=readings)

    def revised(self, new: "Rows") -> tuple["Rows", np.ndarray]:
        """With the `new` rows' values, and the numbers of the rows that those change."""
        unseen = ~np.isin(new.numbers, self.numbers)
        numbers = np.append(self.numbers, new.numbers[unseen])
        given = np.vstack([self.given, new.given[unseen]])
        errors = np.vstack([self.errors, new.errors[unseen]])
        at = pd.Index(numbers).get_indexer(new.numbers)
        differs = ~np.isnan(new.given) & (new.given != given[at])
        given[at] = np.where(differs, new.given, given[at])
        errors[at] = np.where(differs[:, : errors.shape[1]], new.errors, errors[at])
        changed = new.numbers[unseen | differs.any(1)]

        readings = self.readings
        if readings is not None and new.readings is not None:
            further = _some(new.readings, ~_identities(new.readings).isin(_identities(readings)))
            readings, changed = _together(readings, further), np.append(changed, further.rows)
        times = self.times.append(new.times[unseen]) if len(self.times) else new.times
        return Rows(numbers, times, given, errors, readings), changed

    def count(self, observed: int) -> int:
        """How many readings they hold, of that many fixed sensors or else of any kind."""
        if self.readings is None:
            return int((~np.isnan(self.given[:, :observed])).sum())
        return len(self.readings.rows)

    def places_in(self, new: "Rows") -> np.ndarray:
        """For each reading, its place among the `new` ones, or −1."""
        assert self.readings is not None
        assert new.readings is not None
        return _identities(new.readings).get_indexer(_identities(self.readings))

    def on_axis(
        self, fitted: Fitted, past: Observations, step: TimeStep, span: range
    ) -> Observations:
        """Every row of a `span`. Of one that never came, only the time and its cycles are known."""
        own = self.where((self.numbers >= span.start) & (self.numbers < span.stop))
        at, schema = own.numbers - span.start, fitted.schema
        lacking = np.setdiff1d(np.arange(len(span)), at)
        times = own.times
        given = np.full((len(span), schema.given), np.nan)
        errors = np.full((len(span), own.errors.shape[1]), np.nan)
        given[at], errors[at] = own.given, own.errors
        if len(lacking):
            made_up = times_at(past.times, step, span.start + lacking)
            times = times.append(made_up) if len(times) else made_up
            if schema.cycles and step == fitted.step:
                cycles = cycle_columns(made_up, schema.cycles)
                given[lacking, -cycles.shape[1] :] = cycles
        times = times[np.append(at, lacking).argsort()]
        readings = own.counted_from(span.start).readings
        return Observations(given, times, past.time_units, past.counted, errors, readings)
