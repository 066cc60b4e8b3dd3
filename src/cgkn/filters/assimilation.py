"""An assimilation runs any model's filter with quality control, and keeps running statistics."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cgkn.errors import CGKNError
from cgkn.filters.base import Filter
from cgkn.filters.conditional_gaussian import ConditionalGaussianFilter
from cgkn.filters.ensemble import EnsembleFilter
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate, Innovations
from cgkn.filters.extended import ExtendedKalmanFilter
from cgkn.filters.nonlinear import in_own_units, linearised, with_single_rows
from cgkn.filters.tiled import TiledFilter
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.local import LocalModel
from cgkn.models.modal import ModalModel
from cgkn.models.multiscale import MultiscaleModel
from cgkn.observations import quality
from cgkn.observations.functions import Function
from cgkn.observations.quality import History, SensorLimits
from cgkn.observations.statistics import Averaging, Statistics
from cgkn.observations.table import Observations, merged
from cgkn.progress import Advance, progress_bar, unwatched

FILTERS: dict[type, Any] = {
    ConditionalGaussianModel: ConditionalGaussianFilter,
    ModalModel: ExtendedKalmanFilter,
    MultiscaleModel: TiledFilter,
    LocalModel: EnsembleFilter,
}
# Quality control filters this many rows on trial at first.
FIRST_LOOK = 512


def filter_of(model: DynamicalModel, band: bool = True) -> Filter:
    """This is the one place that knows which filter each kind of model has."""
    for kind, filter_class in FILTERS.items():
        if isinstance(model, kind):
            found: Filter = filter_class(model, band)
            calibration = found.model.calibration
            return found if calibration is None else calibration.adapted(found)
    raise CGKNError(
        "This model has no filter, so it can only forecast from the full state. "
        "Use a CGKN, or a ConditionalGaussianModel."
    )


class Assimilation:
    """An assimilation with `limits` rejects bad observations. One without a `band` gives means.

    It has the `functions` that any nonlinear observation operators number.
    """

    def __init__(
        self,
        model: DynamicalModel,
        band: bool = True,
        limits: SensorLimits | None = None,
        functions: Sequence[Function] = (),
    ) -> None:
        self.method, self.limits, spec = filter_of(model, band), limits, model.spec
        self.model, self._constants = self.method.model, spec.constants.observations
        horizon, self.functions = spec.recipe.scoring.horizon, functions
        self._averaging = Averaging(spec.constants.band, horizon, model.observed, spec.watched)

    def _pieces(
        self, observations: Observations, belief: Belief, advance: Advance
    ) -> Iterator[tuple[int, Observations, Estimate, Belief]]:
        """Give each piece's first row, its linear observations, and what the filter makes of it."""
        observations = observations.with_lives()
        for rows in with_single_rows(observations):
            own, slopes = linearised(observations.during(rows), belief, self.method, self.functions)
            estimate, belief = self._controlled(own, belief, advance)
            yield rows.start, own, in_own_units(estimate, slopes), belief

    def filter(
        self, observations: Observations, belief: Belief = NO_BELIEF, progress: bool = False
    ) -> tuple[Estimate, Belief]:
        parts = []
        with progress_bar("assimilating", observations.length, progress, unit="row") as bar:
            for *_, part, after in self._pieces(observations, belief, bar.update):  # noqa: B007
                parts.append(part)
        return Estimate.joined(parts), after

    def smooth(self, observations: Observations, progress: bool = False) -> Estimate:
        """Quality control judges each observation by the earlier ones, as for the filter."""
        rows = (2 + (self.limits is not None or bool(self.functions))) * observations.length
        with progress_bar("assimilating", rows, progress, unit="row") as bar:
            used, innovations = self.screened(observations, bar.update)
            found = self._with_statistics(self.method.smooth(used, bar.update), used, NO_BELIEF)[0]
        if (calibration := self.model.calibration) is not None:
            found = found.with_correction(calibration.smoother_share)
        return found._replace(innovations=innovations or found.innovations)

    def screened(
        self, observations: Observations, advance: Advance = unwatched
    ) -> tuple[Observations, Innovations | None]:
        """Give the linear ones that pass any quality control, and the innovations of them all."""
        observations = observations.with_lives()
        if self.limits is None and not self.functions:
            return observations, None
        found, linear = [], [observations.where(slice(0))]
        for first, own, estimate, _ in self._pieces(observations, NO_BELIEF, advance):
            assert estimate.innovations is not None
            found.append(estimate.innovations)
            if self.functions:
                linear.append(own._replace(steps=first + own.steps).without(found[-1].rejected))
        innovations = Innovations(*map(np.concatenate, zip(*found, strict=True)))
        used = merged(*linear) if self.functions else observations.without(innovations.rejected)
        return used, innovations

    def forecast(
        self, beliefs: Sequence[Belief], inputs: np.ndarray, members: int, seed: int
    ) -> Iterator[Estimate]:
        """It gives what `Filter.forecast` does, damped, and with the statistics for a band."""
        ahead = [self._averaging.ahead(self._statistics(one), len(inputs)) for one in beliefs]
        by_lead = [np.stack(arrays, 1) for arrays in zip(*ahead, strict=True)]
        for lead, found in enumerate(self.method.forecast(beliefs, inputs, members, seed)):
            statistics = Statistics(*(array[lead] for array in by_lead))
            yield found._replace(statistics=statistics).damped(self.model.damping, 1 + lead)

    def check(self, belief: Belief) -> None:
        """Raise ValueError unless the belief fits the model."""
        self._statistics(belief)
        if self.limits is not None:
            belief.recall(History.blank(len(self.limits.gate)))
        if not belief.is_first:
            self.method.check(belief)

    def gated_sizes(
        self, observations: Observations, estimate: Estimate, before: Belief = NO_BELIEF
    ) -> np.ndarray:
        """Give the size of each innovation, as the gate of quality control judges it."""
        assert estimate.innovations is not None
        assert estimate.statistics is not None
        averages = self._statistics(before).innovation, estimate.statistics.innovation
        return quality.gated_sizes(observations, estimate.innovations.normalised, *averages)

    def _statistics(self, belief: Belief) -> Statistics:
        return belief.recall(self._averaging.at_first())

    def _with_statistics(
        self, estimate: Estimate, observations: Observations, belief: Belief
    ) -> tuple[Estimate, Belief]:
        if estimate.innovations is None:
            return estimate, belief
        normalised = estimate.innovations.normalised
        along = self._averaging.along(self._statistics(belief), observations, normalised)
        if observations.length:
            belief = belief.noting(Statistics(*(array[-1].copy() for array in along)))
        return estimate._replace(statistics=along), belief

    def _take_all(
        self, observations: Observations, belief: Belief, advance: Advance = unwatched
    ) -> tuple[Estimate, Belief]:
        estimate, after = self.method.filter(observations, belief, advance)
        return self._with_statistics(estimate, observations, after)

    def _controlled(
        self, observations: Observations, belief: Belief, advance: Advance
    ) -> tuple[Estimate, Belief]:
        """Filter without the observations that quality control rejects."""
        limits, length = self.limits, observations.length
        if limits is None or not length:
            return self._take_all(observations, belief, advance)
        history = belief.recall(History.blank(len(limits.gate)))
        flags, history = quality.check_values(observations, limits, history, self._constants.wild)
        passed, parts = observations.without(flags > 0), []
        done, look = 0, FIRST_LOOK
        while done < length:
            look = min(look, self.method.longest_look)
            ahead = passed.during(slice(done, done + look))
            part, belief, history = self._until_implausible(ahead, belief, limits, history)
            parts.append(part)
            advance(taken := len(part.mean))
            done, look = done + taken, max(4, 2 * taken, look // 2)
        found = Estimate.joined(parts)
        assert found.innovations is not None
        every = Innovations(np.full(len(flags), np.nan), np.full(len(flags), np.nan), flags.copy())
        for whole, judged in zip(every, found.innovations, strict=True):
            whole[flags == 0] = judged
        return found._replace(innovations=every), belief.noting(history)

    def _until_implausible(
        self, observations: Observations, belief: Belief, limits: SensorLimits, history: History
    ) -> tuple[Estimate, Belief, History]:
        """Filter up to the end of the first step that has such an observation, without that one.

        An observation can be judged only by the steps before it, so all are first taken on trial.
        """
        sensors, patience = observations.sensors, self._constants.patience
        trial, after = self._take_all(observations, belief)
        assert trial.innovations is not None
        values, std, _ = trial.innovations
        outliers = self.gated_sizes(observations, trial, belief) > limits.gate[sensors]
        outliers &= np.abs(values) > limits.least[sensors]
        implausible, later = quality.check_outliers(observations, outliers, history, patience)
        if not implausible.any():
            return trial, after, later

        first = observations.during(slice(observations.steps[implausible.argmax()] + 1))
        own = slice(len(first.values))
        history = quality.check_outliers(first, outliers[own], history, patience)[1]
        found, after = self._take_all(first.without(implausible[own]), belief)
        flags = (quality.IMPLAUSIBLE * implausible[own]).astype(np.int8)
        return found._replace(innovations=Innovations(values[own], std[own], flags)), after, history


def assimilate(
    model: DynamicalModel,
    observations: Observations | np.ndarray,
    *,
    smooth: bool = False,
    band: bool = True,
    limits: SensorLimits | None = None,
    progress: bool = False,
) -> Estimate:
    """Estimate every variable along one whole record.

    An array (T, ·) stands for the fixed sensors and the inputs in its first columns.
    """
    if isinstance(observations, np.ndarray):
        observations = Observations.of_series(observations[:, : model.given], model.observed)
    assimilation = Assimilation(model, band, limits)
    if smooth:
        return assimilation.smooth(observations, progress)
    return assimilation.filter(observations, progress=progress)[0]
