"""Honest uncertainty in a blackout: a run of rows in which nothing at all is observed.

A linearised model can grow far too sure of a wrong path, so there the variance is at least that
of a calibrated ensemble forecast from the last row that had an observation.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from cgkn.inference.ensembles import calibrated_forecast
from cgkn.inference.posterior import Chunk
from cgkn.models.base import ConditionalGaussianModel

MEMBERS = 100


class Blackouts:
    """Watches the filter go by, and then says how far to widen its band."""

    def __init__(self, model: ConditionalGaussianModel, observations: np.ndarray) -> None:
        dark = np.isnan(observations).all(1)
        dark[0] = False
        edges = np.flatnonzero(np.diff(dark, append=False))
        self.model, self.before, self.lengths = model, edges[::2], edges[1::2] - edges[::2]
        self.spreads: dict[int, Tensor] = {}

    def watch(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Pass the filter's chunks on, forecasting from each row that a blackout follows."""
        for chunk in chunks:
            alike = defaultdict(list)
            for i in range(*self.before.searchsorted([chunk.rows.start, chunk.rows.stop])):
                alike[int(self.lengths[i])].append(int(self.before[i]))
            for length, rows in alike.items():
                start = chunk.at(torch.tensor(rows) - chunk.rows.start)
                if start.mean.isfinite().all() and start.covariance.isfinite().all():
                    std = calibrated_forecast(self.model, start, length, MEMBERS, rows[0])[1]
                    self.spreads.update(zip(rows, std.cummax(0).values.unbind(1), strict=True))
            yield chunk

    def inflation(self, variance: Tensor) -> Tensor | float:
        """The factor that lifts the filter's `variance` (T, variables) to the ensembles'.

        After a blackout it fades over about a horizon, while the filter finds the path again.
        """
        if not self.spreads:
            return 1.0
        factor, horizon = torch.ones_like(variance), self.model.recipe.horizon
        fading = torch.exp(-torch.arange(1, 5 * horizon).to(variance) / horizon)[:, None]
        for row, std in self.spreads.items():
            during = (std**2 / variance[row + 1 :][: len(std)].clamp(min=1e-30)).clamp(min=1)
            profile = torch.cat([during, during[-1] ** fading])
            affected = factor[row + 1 :][: len(profile)]
            affected.clamp_(min=profile[: len(affected)])
        return factor
