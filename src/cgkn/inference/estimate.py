"""What an assimilation or a forecast gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cgkn.models.parts.calibration import Calibration, Format2Calibration


class ByRow(NamedTuple):
    """A closed-loop filter's `log_likelihood` of each row's readings, and whether it was `lost`."""

    log_likelihood: np.ndarray
    lost: np.ndarray


class ByReading(NamedTuple):
    """Each reading's `innovation`, which is its value less the filter's forecast of it, and that
    one's expected `sigma`, in the data's units. `set_aside` is as in `cgkn.inference.quality`."""

    innovation: np.ndarray
    sigma: np.ndarray
    set_aside: np.ndarray


def _each(parts: Sequence[Any], function: Any) -> Any:
    """The function of the parts' arrays, or of each field of them if they are tuples."""
    if parts[-1] is None:
        return None
    if isinstance(parts[-1], tuple):
        return type(parts[-1])(*map(function, zip(*parts, strict=True)))
    return function(parts)


class Estimate(NamedTuple):
    """The `mean` and the model's own `std`, both (T, variables), in the data's units.

    From the row `diverged_at` on, if there is one, both are NaN. A model of modes also gives their
    `covariance` (T, hidden, hidden). `cgkn.inference.outputs` makes the user's band from these, the
    `signs`, and the `calibration` of that `use`. `errors` are those that a closed-loop filter has
    estimated, by variable, for readings which came without one.
    """

    mean: np.ndarray
    std: np.ndarray
    diverged_at: int | None = None
    covariance: np.ndarray | None = None
    signs: np.ndarray | None = None
    by_row: ByRow | None = None
    by_reading: ByReading | None = None
    errors: np.ndarray | None = None
    use: str = "filter"
    calibration: Calibration | Format2Calibration | None = None

    def hidden_spread(self, observed: int) -> np.ndarray:
        """The most that is known of the hidden variables' errors, as `Basis.spread` takes it."""
        return self.std[:, observed:] if self.covariance is None else self.covariance

    def at(self, rows: slice | np.ndarray, readings: slice = slice(0)) -> "Estimate":
        """Some rows, and their readings."""
        changes = {n: _each([getattr(self, n)], lambda one: one[0][rows]) for n in _ALONG_ROWS}
        by_reading = _each([self.by_reading], lambda one: one[0][readings])
        return self._replace(**changes, by_reading=by_reading)

    @staticmethod
    def joined(parts: Sequence["Estimate"]) -> "Estimate":
        """One after another."""
        if len(parts) == 1:
            return parts[0]
        names = (*_ALONG_ROWS, "by_reading")
        whole = {n: _each([getattr(part, n) for part in parts], np.concatenate) for n in names}
        diverged = np.logical_or.accumulate(np.isnan(whole["mean"]).any(1))
        whole["mean"][diverged] = whole["std"][diverged] = np.nan
        first = int(diverged.argmax()) if diverged.any() else None
        return parts[-1]._replace(**whole, diverged_at=first)


_ALONG_ROWS = ("mean", "std", "covariance", "signs", "by_row")
