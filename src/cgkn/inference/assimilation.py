"""Data assimilation with any model: from observations to an estimate of every variable."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from cgkn.filters.steps import Gaussian
from cgkn.filters.tracking import Measurements, part_of
from cgkn.inference import quality
from cgkn.inference.estimate import ByReading, Estimate
from cgkn.inference.exact import ExactFilter
from cgkn.inference.forecasts import forecast_from_state
from cgkn.inference.format2 import Format2Filter
from cgkn.inference.measurements import of_series
from cgkn.inference.quality import History, Offered
from cgkn.inference.signs import AT_FIRST, SLOW_SURPRISE, signs_ahead, signs_along, silences
from cgkn.inference.tracking import Tracking
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.closed_loop import ClosedLoop
from cgkn.models.parts.calibration import Format2Calibration
from cgkn.models.parts.limits import SensorLimits
from cgkn.progress import Advance, progress_bar

# Quality control filters this many rows on trial at first, and never more than that many.
FIRST_LOOK, LONGEST_LOOK = 512, 16384


class Evidence(NamedTuple):
    """`given` is (T, observed then inputs). A closed loop takes what was `measured` there."""

    given: np.ndarray
    observed: int
    measured: Measurements | None

    @classmethod
    def of(
        cls, model: ConditionalGaussianModel, given: np.ndarray, measured: Measurements | None
    ) -> "Evidence":
        if measured is None and isinstance(model, ClosedLoop):
            measured = of_series(model, given[:, : model.observed])
        return cls(given, model.observed, measured)

    def offered(self) -> Offered:
        if self.measured is None:
            rows, sensors = np.nonzero(~np.isnan(self.given[:, : self.observed]))
            return Offered(rows, sensors, self.given[rows, sensors])
        starts = self.measured.starts
        own = slice(starts[0], starts[-1])
        rows = np.repeat(np.arange(len(self.given)), np.diff(starts))
        return Offered(rows, self.measured.sensors[own], self.measured.raw[own])

    def at(self, rows: slice) -> "Evidence":
        measured = self.measured and part_of(self.measured, rows)
        return Evidence(self.given[rows], self.observed, measured)

    def without(self, aside: np.ndarray) -> "Evidence":
        """With gaps for those of the offered readings."""
        if not aside.any():
            return self
        (rows, sensors, _), given, measured = self.offered(), self.given.copy(), self.measured
        if self.observed:
            given[rows[aside], sensors[aside]] = np.nan
        if measured is not None:
            starts = rows[~aside].searchsorted(np.arange(len(given) + 1))
            kept = (array[~aside] for array in measured[3:])
            measured = Measurements._make([*measured[:2], starts, *kept])
        return Evidence(given, self.observed, measured)


def _unwatched(count: int) -> None:
    """No progress is shown."""


def _filter_of(model: ConditionalGaussianModel, band: bool) -> ExactFilter | Tracking:
    if isinstance(model, ClosedLoop):
        return Tracking(model, band)
    older = isinstance(model.calibration, Format2Calibration)
    return (Format2Filter if older else ExactFilter)(model, band)


class Assimilation:
    """Takes a record in parts of any length, and gives the same estimates as for the whole.

    With `limits`, it controls the readings' quality. Without a `band`, it gives only the means.
    """

    def __init__(
        self, model: ConditionalGaussianModel, band: bool = True, limits: SensorLimits | None = None
    ) -> None:
        self.model = model
        self.limits = limits
        self.filter = _filter_of(model, band)
        self.signs = np.append(AT_FIRST, np.zeros(model.layout.watched))
        self.history = History.blank(0 if limits is None else len(limits.gate))

    @property
    def state(self) -> Gaussian | None:
        return self.filter.state

    def to_arrays(self) -> dict[str, np.ndarray]:
        """All that a later process needs to go on."""
        history = {f"sensors_{name}": array for name, array in self.history._asdict().items()}
        return self.filter.to_arrays() | {"signs": self.signs} | history

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """They may be from a time without quality control."""
        self.filter.restore(arrays)
        self.signs = arrays.get("signs", self.signs).reshape(self.signs.shape)
        if len(arrays.get("sensors_last", ())) == len(self.history.last) > 0:
            self.history = History(*(arrays[f"sensors_{name}"] for name in History._fields))

    def update(
        self,
        given: np.ndarray,
        smooth: bool = False,
        progress: bool = False,
        measured: Measurements | None = None,
    ) -> Estimate:
        """Go on through `given` (T, observed then inputs), in which NaN marks a gap, or through
        what was `measured` there. Only a record that comes whole can be smoothed."""
        evidence = Evidence.of(self.model, given, measured).at(slice(0, len(given)))
        passes = 1 + smooth * (1 + (self.limits is not None))
        with progress_bar("assimilating", passes * len(given), progress, unit="row") as bar:
            if self.limits is None or not len(given):
                return self._run(evidence, smooth, bar.update)
            start = self.to_arrays()
            filtered = self._screened(evidence, self.limits, bar.update)
            if not smooth:
                return filtered
            assert filtered.by_reading is not None
            self.restore(start)
            smoothed = self._run(
                evidence.without(filtered.by_reading.set_aside > 0), True, bar.update
            )
            return smoothed._replace(by_reading=filtered.by_reading)

    def forecast(self, inputs: np.ndarray, members: int, seed: int) -> Estimate:
        """Go on from the last row, to rows with those `inputs` (steps, ·). The state stays."""
        model = self.model
        assert self.state is not None
        found = forecast_from_state(model, self.state, inputs, members, seed)
        signs = signs_ahead(self.signs, len(inputs), model.recipe.horizon)
        return found._replace(signs=signs, calibration=model.calibration)

    def _run(self, evidence: Evidence, smooth: bool, advance: Advance = _unwatched) -> Estimate:
        """Take every reading."""
        found = self.filter.update(evidence.given, evidence.measured, smooth, advance)
        if found.by_reading is not None:
            sizes = found.by_reading.innovation / found.by_reading.sigma
            where = evidence.offered().rows, sizes, len(evidence.given)
            shared, silent = np.split(self.signs, [len(AT_FIRST)])
            missing, horizon = np.isnan(evidence.given[:, : len(silent)]), self.model.recipe.horizon
            signs = np.hstack(
                [
                    signs_along(shared, *where, horizon, evidence.observed),
                    silences(silent, missing, horizon),
                ]
            )
            self.signs = signs[-1] if len(signs) else self.signs
            found = found._replace(signs=signs)
        use = "smoother" if smooth else "filter"
        return found._replace(use=use, calibration=self.model.calibration)

    def _screened(self, evidence: Evidence, limits: SensorLimits, advance: Advance) -> Estimate:
        """Filter without the readings that quality control sets aside."""
        flags, self.history = quality.judge_values(evidence.offered(), limits, self.history)
        evidence, parts = evidence.without(flags > 0), []
        done, look = 0, FIRST_LOOK
        while done < len(evidence.given):
            rows = slice(done, min(done + look, len(evidence.given)))
            parts.append(self._until_implausible(evidence.at(rows), limits))
            advance(taken := len(parts[-1].mean))
            done, look = done + taken, min(LONGEST_LOOK, max(4, 2 * taken, look // 2))
        found = Estimate.joined(parts)
        assert found.by_reading is not None
        every = ByReading(np.full(len(flags), np.nan), np.full(len(flags), np.nan), flags.copy())
        for whole, judged in zip(every, found.by_reading, strict=True):
            whole[flags == 0] = judged
        return found._replace(by_reading=every)

    def _until_implausible(self, evidence: Evidence, limits: SensorLimits) -> Estimate:
        """Filter up to and including the first row that has such a reading, and without that one.

        A reading can be judged only by the rows before it, so all are first taken on trial.
        """
        start, signs, offered = self.to_arrays(), self.signs, evidence.offered()
        trial = self._run(evidence, smooth=False)
        assert trial.by_reading is not None
        assert trial.signs is not None
        innovation, sigma, _ = trial.by_reading
        surprise = np.vstack([signs, trial.signs])[offered.rows, SLOW_SURPRISE]
        odd = quality.beyond_the_usual(innovation / sigma, surprise) > limits.gate[offered.sensors]
        odd &= np.abs(innovation) > limits.least[offered.sensors]
        implausible, history = quality.judge_odd(offered, odd, self.history)
        if not implausible.any():
            self.history = history
            return trial

        stop = offered.rows[implausible.argmax()] + 1
        own = slice(offered.rows.searchsorted(stop))
        self.restore(start)
        self.history = quality.judge_odd(offered.at(own), odd[own], self.history)[1]
        found = self._run(evidence.at(slice(0, stop)).without(implausible[own]), smooth=False)
        flags = (quality.IMPLAUSIBLE * implausible[own]).astype(np.int8)
        return found._replace(by_reading=ByReading(innovation[own], sigma[own], flags))


def assimilate(
    model: ConditionalGaussianModel,
    given: np.ndarray,
    *,
    smooth: bool = False,
    band: bool = True,
    limits: SensorLimits | None = None,
    progress: bool = False,
    measured: Measurements | None = None,
) -> Estimate:
    """Estimate every variable along one whole record; see `Assimilation`."""
    return Assimilation(model, band, limits).update(given, smooth, progress, measured)
