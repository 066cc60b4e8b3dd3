"""A stream's open rows are the recent ones, which a late or corrected value may still change."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.api.placement import Timeline
from cgkn.io.times.axis import TimeStep, times_at
from cgkn.io.times.cycles import cycle_columns
from cgkn.models.fitted import Fitted
from cgkn.observations.table import Observations, merged


def _revised(earlier: Observations, new: Observations) -> tuple[Observations, np.ndarray]:
    """A `new` value replaces `earlier` ones of its time and place. Give the steps that change."""
    matches = pd.Index(earlier.fingerprints()).get_indexer(new.fingerprints())
    fresh = matches < 0
    errors = np.where(fresh, new.errors, np.append(earlier.errors, np.nan)[matches])
    gone = np.isin(earlier.identities(), new.identities()[fresh])
    gone[matches[~fresh]] = True
    staying = earlier.without(gone)
    staying = staying._replace(origins=np.full(len(staying.values), -1))
    return merged(staying, new._replace(errors=errors)), new.steps[fresh]


class Rows(NamedTuple):
    """They are in the order of their arrival, and are the steps of the `observations`.

    The `numbers` count time steps from the stream's newest row.
    """

    numbers: np.ndarray
    times: pd.Index
    observations: Observations

    def where(self, kept: np.ndarray) -> "Rows":
        places = np.where(kept, np.cumsum(kept) - 1, -1)
        return Rows(
            self.numbers[kept], self.times[kept], self.observations.moved(places, kept.sum())
        )

    def revised(self, new: "Rows") -> tuple["Rows", np.ndarray]:
        """Take in the `new` rows' values. Also give the numbers of the rows that those change."""
        unseen = ~np.isin(new.numbers, self.numbers)
        numbers = np.append(self.numbers, new.numbers[unseen])
        earlier = self.observations.moved(np.arange(len(self.numbers)), len(numbers))
        arrived = new.observations.moved(pd.Index(numbers).get_indexer(new.numbers), len(numbers))
        differs = ~np.isnan(arrived.inputs) & (arrived.inputs != earlier.inputs)
        earlier = earlier._replace(inputs=np.where(differs, arrived.inputs, earlier.inputs))
        observations, steps = _revised(earlier, arrived)
        changed = np.concatenate([new.numbers[unseen], numbers[differs.any(1)], numbers[steps]])
        times = self.times.append(new.times[unseen]) if len(self.times) else new.times
        return Rows(numbers, times, observations), changed

    def on_axis(
        self, fitted: Fitted, past: Timeline, step: TimeStep, span: range
    ) -> tuple[Observations, pd.Index]:
        """Give every row of a `span`. One that never came has only its time and its cycles."""
        observations = self.observations.moved(self.numbers - span.start, len(span))
        inside = (self.numbers >= span.start) & (self.numbers < span.stop)
        at, times = self.numbers[inside] - span.start, self.times[inside]
        if len(lacking := np.setdiff1d(np.arange(len(span)), at)):
            made_up = times_at(past.times, step, span.start + lacking)
            times = times.append(made_up) if len(times) else made_up
            if fitted.schema.cycles and step == fitted.step:
                cycles = cycle_columns(made_up, fitted.schema.cycles)
                observations.inputs[lacking, -cycles.shape[1] :] = cycles
        return observations, times[np.append(at, lacking).argsort()]
