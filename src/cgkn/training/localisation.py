"""Validation chooses an ensemble filter's localisation radius and its inflation."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cgkn.filters.ensemble import EnsembleFilter
from cgkn.filters.estimate import Estimate
from cgkn.models.local import LocalModel
from cgkn.models.parts.grid import GridPoints
from cgkn.observations.table import Observations
from cgkn.progress import progress_bar
from cgkn.recipe import Filtering

# They are tuned in this order. Each list goes from the safest value to the boldest.
CHOICES: dict[str, Sequence[float]] = {
    "model_noise": (16.0, 11.0, 8.0, 5.6, 4.0, 2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.35),
    "localisation_radius": (1, 2, 3, 4, 6, 8, 11, 16, 23, 32),
    "inflation": (0.9, 0.7, 0.5, 0.35, 0.2, 0.1),
}
SPIN_UP_SHARE = 0.2
# A filter has diverged if its error is this many times that of the safer value beside it.
DIVERGED = 1.5


class Trial(NamedTuple):
    """A filter takes the `observations` from a cold start, so one that finds the track late scores
    badly. It is judged by any `truth` (T, cells), or else by its innovations."""

    observations: Observations
    warm_up: int
    truth: np.ndarray | None = None

    @property
    def clear_gain(self) -> float:
        """A bolder value diverges now and then, which few rows cannot show. So it must gain this
        share. Innovations are mostly the observations' own noise, so they gain less."""
        rows = self.observations.length
        return 0.025 / rows**0.5 if self.truth is None else 8 / rows

    def error(self, estimate: Estimate, units: np.ndarray) -> float:
        """Give the RMS error of an `estimate` after its spin-up, in the cells' `units`."""
        given = self.observations
        first = max(self.warm_up, round(SPIN_UP_SHARE * given.length))
        if self.truth is None:
            assert estimate.innovations is not None
            errors = (estimate.innovations.values / units[given.sensors])[given.steps >= first]
        else:
            errors = (estimate.mean - self.truth)[first:] / units
        return float(np.nanmean(errors**2) ** 0.5)


def _descend(
    error: Callable[[Filtering], float], options: Sequence[Filtering], place: int, gain: float
) -> Filtering:
    """Go along the `options` while the `error` falls: to the bolder end, or else back.

    Other observations move the edge of divergence, so keep one step away from it.
    """

    def cost(place: int) -> float:
        return error(options[place]) if 0 <= place < len(options) else np.nan

    first = place
    while cost(place + 1) < (1 - gain) * cost(place):
        place += 1
    if place > 0 and cost(place + 1) > DIVERGED * cost(place):
        place -= 1
    while place <= first and cost(place - 1) < cost(place):
        place -= 1
    return options[place]


def first_radius(points: GridPoints) -> int:
    """Give the side, in cells, of the area that one degree of freedom takes up."""
    area = points.sea.sum() / points.degrees_of_freedom[0]
    return int(np.ceil(area ** (1 / len(points.grid.axes))))


def tune_filter(
    model: LocalModel, trial: Trial, names: Collection[str], progress: bool = False
) -> None:
    """Tune the named settings in turn, from their present values."""
    with progress_bar("tuning the filter", None, progress, unit="row") as bar:

        @cache
        def error(settings: Filtering) -> float:
            model.change_settings(filter=settings)
            method = EnsembleFilter(model, band=False)
            return trial.error(
                method.filter(trial.observations, advance=bar.update)[0], method.scale
            )

        for name in (name for name in CHOICES if name in names):
            present = model.recipe.filter
            changes: list[dict[str, Any]] = [{name: value} for value in CHOICES[name]]
            options = [replace(present, **change) for change in changes]
            nearest = np.abs(np.subtract(CHOICES[name], getattr(present, name))).argmin()
            model.change_settings(filter=_descend(error, options, int(nearest), trial.clear_gain))
