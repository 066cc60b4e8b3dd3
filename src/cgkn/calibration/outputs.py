"""A model's variables become the user's columns here: through any modes, and within any bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cgkn.filters.estimate import Estimate
from cgkn.models.base import Spec
from cgkn.models.parts.basis import Basis


@dataclass(frozen=True)
class Outputs:
    """These are some `columns`, in rising order, of the observed ones and then the hidden or cells.

    `bounds` (2, all columns) hold the estimates, though not what was measured.
    """

    spec: Spec
    columns: np.ndarray
    bounds: np.ndarray | None = None

    @classmethod
    def of(cls, spec: Spec, bounds: np.ndarray | None = None) -> "Outputs":
        """Take every column."""
        hidden = len(spec.hidden if spec.basis is None else spec.basis.centre)
        return cls(spec, np.arange(len(spec.observed) + hidden), bounds)

    def at(self, chosen: slice | np.ndarray) -> "Outputs":
        return replace(self, columns=self.columns[chosen])

    @property
    def observed(self) -> int:
        return len(self.spec.observed)

    @cached_property
    def direct(self) -> np.ndarray:
        """These columns are the model's own variables."""
        whole = self.spec.basis is None
        return self.columns if whole else self.columns[self.columns < self.observed]

    @cached_property
    def cells(self) -> np.ndarray:
        return self.columns[len(self.direct) :] - self.observed

    @cached_property
    def basis(self) -> Basis | None:
        return self.spec.basis and self.spec.basis.at(self.cells)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """Give the columns for values of the model's variables (..., ·), within the bounds."""
        found = values[..., self.direct]
        if self.basis is not None:
            found = np.concatenate([found, self.basis.mean(values[..., self.observed :])], -1)
        return found if self.bounds is None else found.clip(*self.bounds[:, self.columns])

    def mean(self, estimate: Estimate) -> np.ndarray:
        found = self.of_values(estimate.mean)
        measured = self.measured(estimate)
        own = slice(measured.shape[1])
        np.copyto(found[:, own], estimate.mean[:, self.columns[own]], where=measured)
        return found

    def variance(self, estimate: Estimate) -> np.ndarray:
        """Give the filter's own variance. A cell's includes what the modes leave out."""
        variance = estimate.std[:, self.direct] ** 2
        if self.basis is None:
            return variance
        if estimate.of_cells is not None:
            return np.hstack([variance, estimate.of_cells[:, self.cells]])
        return np.hstack([variance, self.basis.variance(estimate.hidden_spread(self.observed))])

    def measured(self, estimate: Estimate) -> np.ndarray:
        """Mark the values that were measured, in those columns that are of observed variables."""
        return estimate.std[:, self.columns[self.columns < self.observed]] == 0
