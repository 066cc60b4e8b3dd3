"""The authors' scoring protocol, for any model or baseline, on one or several runs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from cgkn.blocks import columns_at
from cgkn.calibration.outputs import Outputs
from cgkn.io.record import Schema
from cgkn.models.base import Spec
from cgkn.observations.table import Observations
from cgkn.scoring.metrics import Score, nrmse_score, pooled_squares

# From some rows of a run and a count, the paths (rows, 1 + count, variables) that start there.
Forecaster = Callable[[np.ndarray, int], np.ndarray]
# The score is a mean over cells, so an even sample of a large field gives it closely enough.
MOST_CELLS = 2000
# A cell that varies by less than this share of what its field does has no scale for its own error.
QUIET = 0.05
RANDOM_CELLS = "The DA scores are for observations of {count} random cells in each row."


def window_starts(complete: np.ndarray, horizon: int) -> np.ndarray:
    """The first rows of consecutive windows, less those that are not `complete`.

    If that leaves none, as sparse truth can, each window starts at its first complete row.
    """
    starts = np.arange(0, len(complete) - horizon + 1, horizon)
    if complete[starts].any():
        return starts[complete[starts]]
    possible = np.flatnonzero(complete[: max(0, len(complete) - horizon + 1)])
    return possible[np.unique(possible // horizon, return_index=True)[1]]


def persistence(values: np.ndarray) -> Forecaster:
    """A gap at the start takes the last value before it or, at first, the next one."""
    held = pd.DataFrame(values).ffill().bfill().to_numpy() if np.isnan(values).any() else values
    return lambda rows, count: np.repeat(held[rows, None], 1 + count, 1)


def climatology(mean: np.ndarray) -> Forecaster:
    return lambda rows, count: np.broadcast_to(mean, (len(rows), 1 + count, len(mean)))


def _cells_of_fields(
    schema: Schema, cells: np.ndarray
) -> Iterator[tuple[str, tuple[np.ndarray, np.ndarray]]]:
    """Give the places of each hidden field's cells among some `cells`, and their areas."""
    for name, span in schema.spans(schema.hidden):
        own = np.flatnonzero((cells >= span.start) & (cells < span.stop))
        if name in schema.fields and len(own):
            yield name, (own, schema.areas(name)[cells[own] - span.start])


class ScoringSet:
    """Estimates of that `spec` are scored on these runs of values (T, observed, inputs, hidden).

    With a basis, models see its modes but are judged on the cells. `runs` are what models see,
    and `truths` (T, variables) what they are judged by. `cells` numbers the hidden ones in those.
    Each run has its `observations`, by default those of `Spec.observations_of`.

    The hidden fields of a `schema` also get scores that are pooled over their cells.
    """

    def __init__(
        self,
        spec: Spec,
        runs: Sequence[np.ndarray],
        most_cells: int = MOST_CELLS,
        observations: Sequence[Observations] = (),
        bounds: np.ndarray | None = None,
        schema: Schema | None = None,
    ) -> None:
        self.spec, basis = spec, spec.basis
        self.observed = len(spec.observed)
        self.cells = np.arange(len(spec.hidden))
        self.runs = [spec.reduced(run) for run in runs]
        self._whole_runs = runs
        if basis is not None:
            varying = np.flatnonzero(basis.scale)
            sample = np.linspace(0, len(varying) - 1, min(len(varying), most_cells)).round()
            self.cells = varying[sample.astype(int)]
        columns = np.append(np.arange(self.observed), self.observed + self.cells)
        self.outputs = Outputs(spec, columns, bounds)
        self._fields = {} if schema is None else dict(_cells_of_fields(schema, self.cells))
        self.observations = [*observations] or [*map(spec.observations_of, runs)]

    @cached_property
    def _all_truths(self) -> list[np.ndarray]:
        columns = np.append(np.arange(self.observed), self.spec.given + self.cells)
        return [columns_at(run, columns).astype(float, copy=False) for run in self._whole_runs]

    @cached_property
    def truths(self) -> list[np.ndarray]:
        """A field's quiet cells have none."""
        if not self._fields:
            return self._all_truths
        hidden, quiet = (
            np.vstack(self._all_truths)[:, self.observed :],
            np.zeros(self.observed + len(self.cells), bool),
        )
        for own, areas in self._fields.values():
            typical = pooled_squares(hidden[:, own], hidden[:, own], areas)[1]
            quiet[self.observed + own] = pd.DataFrame(hidden[:, own]).var() < QUIET**2 * typical
        return [np.where(quiet, np.nan, truth) for truth in self._all_truths]

    def without(self, rejected: Sequence[np.ndarray]) -> "ScoringSet":
        """Make gaps of the `rejected` ones among each run's observations by fixed sensors."""

        def gappy(values: np.ndarray, flags: np.ndarray) -> np.ndarray:
            rows, sensors = np.nonzero(~np.isnan(values[:, : self.observed]))
            values = values.copy()
            values[rows[flags], sensors[flags]] = np.nan
            return values

        other = copy.copy(self)
        other.runs = [*map(gappy, self.runs, rejected)]
        other.truths = [*map(gappy, self.truths, rejected)]
        other.observations = [*map(Observations.without, self.observations, rejected)]
        return other

    def means(self, values: np.ndarray) -> np.ndarray:
        """Turn a model's variables (..., ·) into those of `truths`."""
        return self.outputs.of_values(values)

    def da_part(self, series: Sequence[np.ndarray]) -> np.ndarray:
        """The DA score counts this part of each run's series: the hidden ones after the warm-up."""
        return np.concatenate(
            [one[self.spec.recipe.scoring.warm_up :, self.observed :] for one in series]
        )

    def forecast_pair(self, forecasters: Sequence[Forecaster]) -> tuple[np.ndarray, np.ndarray]:
        """The truth and the forecast over each run's consecutive windows. Sample 0 counts."""
        horizon = self.spec.recipe.scoring.horizon
        variables = self.observed + len(self.cells)
        scored = self.spec.scored
        if self.spec.basis is not None:
            scored = [i for i in scored if i < self.observed] + [*range(self.observed, variables)]
        pairs = [np.empty((2, 0, len(scored)))]
        for run, truth, forecaster in zip(self.runs, self.truths, forecasters, strict=True):
            starts = window_starts(~np.isnan(run).any(1), horizon)
            if len(starts):
                both = truth[starts[:, None] + np.arange(horizon)], forecaster(starts, horizon - 1)
                pairs.append(np.stack([a[..., scored].reshape(-1, len(scored)) for a in both]))
        truth, paths = np.concatenate(pairs, 1)
        return truth, paths

    @np.errstate(all="ignore")
    def forecast_score(self, forecasters: Sequence[Forecaster]) -> Score:
        return nrmse_score(*self.forecast_pair(forecasters))

    @np.errstate(all="ignore")
    def da_score(self, means: Sequence[np.ndarray]) -> Score:
        return nrmse_score(self.da_part(self.truths), self.da_part(means))

    def da_scores(self, means: Sequence[np.ndarray]) -> dict[str, Score]:
        """Any fields add their mean `pooled` error, and each one's RMSE in its own units."""
        scores = {"da": self.da_score(means)}
        if self._fields:
            truth, estimate = self.da_part(self._all_truths), self.da_part(means)
            squares = {
                name: pooled_squares(truth[:, own], estimate[:, own], areas)
                for name, (own, areas) in self._fields.items()
            }
            errors, variances = np.transpose([*squares.values()])
            with np.errstate(all="ignore"):
                scores["pooled"] = Score(float(np.sqrt(errors / variances).mean()))
            scores |= {f"rmse_{name}": Score(float(own[0] ** 0.5)) for name, own in squares.items()}
        return scores
