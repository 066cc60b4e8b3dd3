"""Running statistics of the observations show when a filter does worse than it expects.

Each average follows  average ← average + (value − average) / span.
"""

from typing import NamedTuple

import numpy as np

from cgkn._kernels.memory import remember
from cgkn.constants import BandConstants
from cgkn.observations.table import Observations


class Statistics(NamedTuple):
    """Each array is (T, ·) along a record, and a belief keeps its last row.

    innovation   averages of the normalised innovation squared. It is 1 for a filter that is right
                 about its errors, and more if the system does what training did not show.
    outage       averages of the share of rows without any observation, in which a linearised
                 model can grow too sure of a wrong path
    gap          the number of recent rows that lacked any one observation, which fades in a horizon
    silence      the horizons since each watched sensor was last heard
    """

    innovation: np.ndarray
    outage: np.ndarray
    gap: np.ndarray
    silence: np.ndarray


class Averaging(NamedTuple):
    """It follows a model that has that many fixed `sensors`, of which the first are `watched`."""

    constants: BandConstants
    horizon: int
    sensors: int
    watched: int

    def at_first(self) -> Statistics:
        innovation = np.ones(len(self.constants.innovation_spans))
        outage = np.zeros(len(self.constants.outage_horizons))
        return Statistics(innovation, outage, np.zeros(1), np.zeros(self.watched))

    def along(
        self, before: Statistics, observations: Observations, normalised: np.ndarray
    ) -> Statistics:
        """Go on from the last row `before`, for innovations `normalised` by their deviations."""
        counts = observations.counts()
        squares = np.fmin(normalised**2, self.constants.largest_square)
        sums = np.bincount(observations.steps, squares, observations.length)
        mean_square = np.where(counts, sums / counts.clip(min=1), 1.0)
        outage_spans = self.horizon * np.array(self.constants.outage_horizons)
        gaps = counts < max(self.sensors, 1)
        return Statistics(
            _averages(mean_square, np.array(self.constants.innovation_spans), before.innovation),
            _averages(counts == 0, outage_spans, before.outage),
            _averages(self.horizon * gaps, np.array([self.horizon]), before.gap),
            self._silence(before.silence, observations),
        )

    def ahead(self, before: Statistics, steps: int) -> Statistics:
        """A forecast has no observations, and its band follows no sensor."""
        nothing = Observations.of_series(np.empty((steps, 0)), 0)
        found = self.along(before, nothing, np.empty(0))
        return found._replace(silence=np.zeros_like(found.silence))

    def _silence(self, before: np.ndarray, observations: Observations) -> np.ndarray:
        rows = np.arange(observations.length)[:, None]
        missing = np.isnan(observations.series(self.watched))
        last_heard = np.maximum.accumulate(np.where(missing, -1, rows))
        return np.where(last_heard < 0, before, 0) + (rows - last_heard) / self.horizon


def _averages(values: np.ndarray, spans: np.ndarray, before: np.ndarray) -> np.ndarray:
    """Give the running averages (T, spans) of `values` (T,), after those `before`."""
    series = np.zeros((1 + len(values), 1 + len(spans)))
    series[:-1, 0] = values
    series[0, 1:] = before
    remember(series, np.zeros(len(spans), int), 1 / spans)
    return series[1:, 1:]
