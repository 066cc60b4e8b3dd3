"""From a model's estimate to the user's columns: through any modes, with the calibrated band."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cgkn.inference.estimate import Estimate
from cgkn.inference.format2 import cell_variance
from cgkn.models.base import Spec
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.calibration import Calibration, Format2Calibration


@dataclass(frozen=True)
class Outputs:
    """Some `columns`, in rising order, of the `observed` ones and then the hidden ones or cells.

    `bounds` (2, all columns) hold the estimates, though not what was measured.
    """

    observed: int
    columns: np.ndarray
    basis: Basis | None = None
    bounds: np.ndarray | None = None

    @classmethod
    def of(
        cls, spec: Spec, basis: Basis | None = None, bounds: np.ndarray | None = None
    ) -> "Outputs":
        """Every column."""
        observed = len(spec.observed)
        hidden = len(spec.hidden) if basis is None else len(basis.centre)
        return cls(observed, np.arange(observed + hidden), basis, bounds)

    def at(self, chosen: slice | np.ndarray) -> "Outputs":
        return replace(self, columns=self.columns[chosen])

    @cached_property
    def _direct(self) -> np.ndarray:
        """The columns that are the model's own variables."""
        return self.columns if self.basis is None else self.columns[self.columns < self.observed]

    @cached_property
    def _cells(self) -> np.ndarray:
        return self.columns[len(self._direct) :] - self.observed

    @cached_property
    def _basis(self) -> Basis | None:
        return self.basis and self.basis.at(self._cells)

    def of_values(self, values: np.ndarray) -> np.ndarray:
        """From values of the model's variables (..., ·), within the bounds."""
        found = values[..., self._direct]
        if self._basis is not None:
            found = np.concatenate([found, self._basis.mean(values[..., self.observed :])], -1)
        return found if self.bounds is None else found.clip(*self.bounds[:, self.columns])

    def mean(self, estimate: Estimate) -> np.ndarray:
        found = self.of_values(estimate.mean)
        measured = self._measured(estimate)
        own = slice(measured.shape[1])
        np.copyto(found[:, own], estimate.mean[:, self.columns[own]], where=measured)
        return found

    def own_variance(self, estimate: Estimate) -> np.ndarray:
        variance = estimate.std[:, self._direct] ** 2
        if self._basis is None:
            return variance
        return np.hstack([variance, self._basis.variance(estimate.hidden_spread(self.observed))])

    def std(self, estimate: Estimate) -> np.ndarray:
        """It is zero for what was measured, and NaN wherever the mean is."""
        variance = self._calibrated_variance(estimate)
        measured = self._measured(estimate)
        variance[:, : measured.shape[1]][measured] = 0
        variance[np.isnan(estimate.std).any(1)] = np.nan
        if self._basis is not None:
            variance[:, len(self._direct) :][:, np.isnan(self._basis.centre)] = np.nan
        return np.sqrt(variance)

    def _measured(self, estimate: Estimate) -> np.ndarray:
        """For those columns that are of observed variables."""
        return estimate.std[:, self.columns[self.columns < self.observed]] == 0

    def _calibrated_variance(self, estimate: Estimate) -> np.ndarray:
        calibration = estimate.calibration
        if isinstance(calibration, Format2Calibration) and self._basis is not None:
            modes = estimate.std[:, self.observed :]
            cells = cell_variance(calibration, self._basis, self._cells, modes)
            return np.hstack([estimate.std[:, self._direct] ** 2, cells])
        own = self.own_variance(estimate)
        if not isinstance(calibration, Calibration):
            return own
        assert estimate.signs is not None
        return calibration.variance(own, estimate.signs, estimate.use, self.columns)
