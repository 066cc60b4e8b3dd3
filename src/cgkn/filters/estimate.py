"""A filter gives an estimate of a record, and a belief from which to go on."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cgkn.models.parts.damping import Damping
from cgkn.observations.statistics import Statistics
from cgkn.observations.table import Observations

_Arrays = TypeVar("_Arrays", bound=tuple[np.ndarray, ...])


class Belief(NamedTuple):
    """A belief is all that the observations so far have told. A stream stores it.

    The `mean` and `covariance` are of the filter's own state, and are empty before the first row.
    `running` holds, by name, whatever else the filter and quality control keep up to date.
    """

    mean: np.ndarray = np.empty(0)
    covariance: np.ndarray = np.empty(0)
    running: Mapping[str, np.ndarray] = {}

    @property
    def is_first(self) -> bool:
        return not self.mean.size

    def recall(self, otherwise: _Arrays) -> _Arrays:
        """Give the running arrays that a named tuple names, in its shapes. It is their default."""
        names = otherwise._fields  # type: ignore[attr-defined]
        pairs = zip(names, otherwise, strict=True)
        found = (np.array(self.running.get(k, v), v.dtype).reshape(v.shape) for k, v in pairs)
        return type(otherwise)(*found)

    def noting(self, arrays: Any) -> "Belief":
        """Put in the `arrays` of a named tuple."""
        return self._replace(running={**self.running, **arrays._asdict()})


NO_BELIEF = Belief()


class Innovations(NamedTuple):
    """An innovation is an observation less the filter's forecast of it, in the data's units.

    Each has the `std` that the filter expected, and a flag of `cgkn.observations.quality`.
    """

    values: np.ndarray
    std: np.ndarray
    flags: np.ndarray

    @classmethod
    def all_used(cls, values: np.ndarray, std: np.ndarray) -> "Innovations":
        return cls(values, std, np.zeros(len(values), np.int8))

    @property
    def normalised(self) -> np.ndarray:
        return self.values / self.std

    @property
    def rejected(self) -> np.ndarray:
        return self.flags > 0


class Diagnostics(NamedTuple):
    """Each row has the `log_likelihood` of its observations, and says if `divergence` was found."""

    log_likelihood: np.ndarray
    divergence: np.ndarray


def _each(parts: Sequence[Any], function: Callable[[Any], Any]) -> Any:
    """Apply the function to the parts' arrays, or to each field of them if they are tuples."""
    if parts[-1] is None:
        return None
    if isinstance(parts[-1], tuple):
        return type(parts[-1])(*map(function, zip(*parts, strict=True)))
    return function(parts)


class Estimate(NamedTuple):
    """The `mean` and the filter's own `std` are (T, the model's variables), in the data's units.

    From any row in which the filter diverged, both are NaN. A model of modes also gives their
    `covariance` (T, hidden, hidden). `cgkn.calibration.band` makes the user's band from these and
    the `statistics`, for that `use`. A smoother whose correction is calibrated keeps the `filtered`
    mean. `errors` are those that the filter has estimated, by variable, where none was stated.
    `elsewhere` (T, 2, places) has the mean and the standard deviation at any further places.
    A forecast that goes over to climatology has `kept` that share of each variable's anomaly.
    The variance `of_cells` (T, cells) may stand in for the modes' covariance.
    """

    mean: np.ndarray
    std: np.ndarray
    covariance: np.ndarray | None = None
    use: str = "filter"
    statistics: Statistics | None = None
    diagnostics: Diagnostics | None = None
    filtered: np.ndarray | None = None
    innovations: Innovations | None = None
    errors: np.ndarray | None = None
    elsewhere: np.ndarray | None = None
    kept: np.ndarray | None = None
    of_cells: np.ndarray | None = None

    @property
    def diverged_at(self) -> int | None:
        diverged = ~np.isfinite(self.mean).all(1)
        return int(diverged.argmax()) if diverged.any() else None

    def hidden_spread(self, observed: int) -> np.ndarray:
        """Give the most that is known of the hidden errors, as `Basis.spread` takes it."""
        return self.std[:, observed:] if self.covariance is None else self.covariance

    def at(self, rows: slice | np.ndarray, observations: slice = slice(0)) -> "Estimate":
        """Keep some rows, and the innovations of some observations."""
        changes = {n: _each([getattr(self, n)], lambda one: one[0][rows]) for n in _ALONG_ROWS}
        innovations = _each([self.innovations], lambda one: one[0][observations])
        return self._replace(**changes, innovations=innovations)

    def with_exact(self, observations: Observations, sensors: int) -> "Estimate":
        """Pass on the values of that many fixed `sensors` as they came, in place."""
        series = observations.series(sensors)
        present = ~np.isnan(series)
        np.copyto(self.mean[:, :sensors], series, where=present)
        np.copyto(self.std[:, :sensors], 0.0, where=present)
        return self

    def with_correction(self, share: np.ndarray) -> "Estimate":
        """Keep only that `share` (hidden,) of what a smoother changed in the `filtered` mean."""
        if self.filtered is None:
            return self
        mean, hidden = self.mean.copy(), slice(-len(share), None)
        mean[:, hidden] += (1 - share) * (self.filtered - mean)[:, hidden]
        return self._replace(mean=mean, filtered=None)

    def damped(self, damping: Damping | None, lead: int) -> "Estimate":
        """Take forecasts at that `lead` towards climatology."""
        if damping is None:
            return self
        kept = np.broadcast_to(damping.weights(lead), self.mean.shape)
        return self._replace(mean=self.mean + (1 - kept) * (damping.mean - self.mean), kept=kept)

    def until_divergence(self) -> "Estimate":
        """Blank every row from the first that is not finite, in place."""
        if (first := self.diverged_at) is not None:
            self.mean[first:] = self.std[first:] = np.nan
        return self

    @staticmethod
    def joined(parts: Sequence["Estimate"]) -> "Estimate":
        """Put estimates one after another."""
        if len(parts) == 1:
            return parts[0]
        names = (*_ALONG_ROWS, "innovations")
        whole = {n: _each([getattr(part, n) for part in parts], np.concatenate) for n in names}
        return parts[-1]._replace(**whole).until_divergence()


_ALONG_ROWS = tuple(
    name for name in Estimate._fields if name not in ("use", "innovations", "errors")
)
