"""The fitted model that users hold."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
import xarray as xr

from cgkn.api import operations
from cgkn.api.instruments import UserOperators
from cgkn.api.observations import read_observations, read_records
from cgkn.api.places import locate
from cgkn.api.results import Result, along_runs, check_memory, check_result_size
from cgkn.api.streams.stream import Stream
from cgkn.errors import CGKNError
from cgkn.io.reading import Data, RunsOption
from cgkn.io.record import Schema
from cgkn.io.series import listed, to_dataset
from cgkn.models.build import on_ring
from cgkn.models.fitted import Fitted
from cgkn.models.report import Report
from cgkn.observations.quality import SensorLimits
from cgkn.recipe import ReleasedNames
from cgkn.scoring.metrics import varying
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_all
from cgkn.storage.model_file import save_model

_log = logging.getLogger("cgkn")


def _as_asked(results: Mapping[Any, Result], runs: RunsOption) -> Any:
    """One data set or, for `runs=True`, a list of them."""
    datasets = {label: result.dataset() for label, result in results.items()}
    if runs is True:
        return list(datasets.values())
    return along_runs(datasets, str(runs)) if runs else datasets[0]


def _checked_levels(levels: Any) -> list[float]:
    with suppress(TypeError, ValueError):
        shares = np.atleast_1d(np.asarray(levels, float)).tolist()
        if all(0 < share < 1 for share in shares):
            return sorted({*shares})
    raise CGKNError(f"levels must be shares between 0 and 1, such as 0.5 and 0.9, not {levels!r}.")


class Model:
    """A fitted model, from `fit` or `load`. Results keep the data's units, grids and time axis.

    Wherever a method takes data, give a path, an xarray or pandas object, a NumPy array, or a
    list of them to join on time. In the examples, `data` is `cgkn.simulate("psbse", 600)` and
    `model` is `cgkn.fit(data, "x")`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._spec = fitted, fitted.model.spec

    def __repr__(self) -> str:
        method = self.report.method + (", linear" if self.report.is_linear else "")
        variables = f"{self.hidden} given {self.observed or 'any observations'}"
        return f"<cgkn.Model ({method}) of {variables}, step {self._fitted.step}>"

    @property
    def observed(self) -> list[str]:
        """The variables that the model assimilates."""
        return list(self._fitted.schema.observed)

    @property
    def hidden(self) -> list[str]:
        """The variables that it estimates from them. A field has one name."""
        return list(self._fitted.schema.hidden)

    @property
    def inputs(self) -> list[str]:
        """The forcings or controls that it needs, and does not forecast."""
        return list(self._fitted.schema.inputs)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that the model was fitted with, given or derived."""
        return ReleasedNames(self._spec.recipe.settings())

    @property
    def report(self) -> Report:
        """It says what `fit` did: the method, the steps, and the scores on validation rows."""
        return self._fitted.report

    def assimilate(
        self,
        obs: Data,
        *,
        error: Any = None,
        operators: UserOperators = None,
        at: Any = None,
        smooth: bool = False,
        progress: bool = True,
        runs: RunsOption = None,
        quality_control: bool | None = None,
    ) -> Any:
        """Estimate every variable at each time of the observations.

        Parameters
        ----------
        obs
            The observed variables and any inputs. They may have gaps, and skip time steps.
            For a model without observed variables, observations of the hidden ones: those with NaN
            where nothing was seen, or a long table of time, coordinates and value. A column
            `radius` or `duration` makes each a mean over an area, or over the time up to its stamp.
        error
            The observations' standard deviation in the data's units, for a model that takes one:
            a number, an array with one for each, the name of a column that has those, or a
            dictionary of any of these by variable. If it is not given, it is estimated.
        operators
            By the name of a quantity that is no variable of the model, the function that gives it
            from the fields at an observation's place, as in {"speed": lambda u, v: np.hypot(u, v)}.
            Its observations then come under that name, and need an `error`.
        at
            Places at which to give the hidden fields, in place of their own cells: lists by
            coordinate, as in {"lat": [50, 51], "lon": [0, 2]}, or a table with those columns. The
            fields then have the dimension `place`.
        smooth
            Use all the observations for each time, and not only those up to it.
        progress
            Show a progress bar once the work has taken a second.
        runs
            True if `obs` is a list of separate runs, or the dimension or column that names them.
        quality_control
            Reject implausible observations, and those of a stuck sensor, as gaps. It is on by
            default, except for a model from a release that had none.

        Returns
        -------
        xarray.Dataset
            NAME and NAME_std for each variable, and `gap`, which is 1 where an observation was
            missing or rejected. NAME_set_aside flags each: 1 if it was implausible, and 2
            if stuck. The method closed_loop adds `log_likelihood`, `lost` and the innovations.
            With `runs=True`, a list of those; with named runs, one with that dimension.

        Examples
        --------
        >>> list(model.assimilate(data["x"]))
        ['x', 'x_std', 'y', 'y_std', 'z', 'z_std', 'gap', 'x_set_aside']
        """
        targets = None if at is None else locate(self._fitted, at)
        each = read_observations(self._fitted, obs, runs, error, operators)
        check_result_size(self._fitted, sum(one.observations.length for one in each.values()))
        results = {
            label: operations.analysis(
                self._fitted, one, smooth, progress, quality_control, targets
            )
            for label, one in each.items()
        }
        return _as_asked(results, runs)

    def sample(
        self,
        obs: Data,
        members: int = 50,
        *,
        smooth: bool = False,
        error: Any = None,
        operators: UserOperators = None,
        seed: int = 0,
        progress: bool = True,
        quality_control: bool | None = None,
    ) -> xr.Dataset:
        """Draw states that could be the truth, so that any quantity derived from them has a band.

        Parameters
        ----------
        obs, error, operators, progress, quality_control
            As for `assimilate`.
        members, seed
            The number of draws, and their seed. Each is joint over all places and variables.
        smooth
            Use all the observations for each time. Each member is then a whole path in time too.

        Returns
        -------
        xarray.Dataset
            What `assimilate` gives, but each NAME has the dimension `member`. Its mean is the
            estimate, and its standard deviation NAME_std, except where bounds cut it off.

        Examples
        --------
        >>> model.sample(data["x"], members=5)["y"].dims
        ('member', 'time')
        """
        operations.check_counts(members=members, seed=seed)
        received = read_observations(self._fitted, obs, None, error, operators)[0]
        check_result_size(self._fitted, members * received.observations.length)
        options = members, seed, smooth, progress, quality_control
        return operations.sample(self._fitted, received, *options).dataset()

    def forecast(
        self,
        obs: Data,
        steps: int,
        *,
        members: int = 100,
        seed: int = 0,
        inputs: Data | None = None,
        error: Any = None,
        quality_control: bool | None = None,
        keep_members: bool = False,
        operators: UserOperators = None,
    ) -> xr.Dataset:
        """Forecast from the filter's estimate at the end of the observations.

        Parameters
        ----------
        obs
            The observations so far, as for `assimilate`. A model without a filter needs every
            variable in the last row, and its standard deviations are NaN.
        steps
            How many time steps to forecast.
        members, seed
            The size and the seed of the ensemble that gives the standard deviations.
        inputs
            If the model has inputs, data that hold them at the times of the forecast.
        error, operators, quality_control
            As for `assimilate`.
        keep_members
            Give NAME as the members' whole paths, along the dimension `member`, as `sample` does.

        Returns
        -------
        xarray.Dataset
            NAME and NAME_std at the `steps` times after the last of `obs`. Beyond the
            report's `trusted_leads` they are climatology's.

        Examples
        --------
        >>> model.forecast(data["x"], steps=2)["time"].values.round(2).tolist()
        [6.0, 6.01]
        """
        operations.check_counts(steps=steps, members=members, seed=seed)
        plan = operations.Plan(steps, members, seed, inputs, keep_members)
        check_result_size(self._fitted, plan.rows)
        options = error, quality_control, operators
        return operations.forecast_after(self._fitted, obs, plan, *options).dataset()

    def stream(
        self,
        state: str | os.PathLike[str] | None = None,
        *,
        late: Any = None,
        quality_control: bool | None = None,
        operators: UserOperators = None,
    ) -> Stream:
        """Start an assimilation that takes rows as they arrive.

        Parameters
        ----------
        state
            A file from `Stream.save` to go on from. By default the stream starts afresh.
        late
            How far behind the newest row another may come and still count: a number of rows, or
            a duration such as "6h". By default, as the `state` says, or else 0.
        quality_control
            As for `assimilate`. A `state` remembers it.
        operators
            As for `assimilate`. A `state` holds no code, so give them again with it.

        Returns
        -------
        Stream
            It has `update(rows)`, `forecast(steps)` and `save(path)`.

        Examples
        --------
        >>> stream = model.stream()
        >>> estimates = [stream.update(data.isel(time=row)) for row in range(3)]
        >>> float(stream.time)
        0.02
        """
        return Stream(self._fitted, state, late, quality_control, operators)

    def score(
        self,
        data: Data,
        *,
        readings: Data | None = None,
        error: Any = None,
        progress: bool = True,
        runs: RunsOption = None,
        quality_control: bool | None = None,
        levels: Sequence[float] = (),
        ranks: int = 0,
    ) -> pd.DataFrame:
        """Score the model and the simple alternatives, best on data that it was not fitted to.

        Parameters
        ----------
        data
            The observed and the hidden variables, and any inputs.
        readings
            For a model without observed variables, what to assimilate. By default it gets the
            values of a few random cells in each row, with noise of any `error`.
        error, progress, runs, quality_control
            As for `assimilate`. What the model rejects is a gap for the alternatives too.
        levels
            Shares such as 0.5 and 0.9. Each adds a column, such as `coverage_90`, with the share
            of the truth in the band that is meant to hold so much. `cgkn.plot` draws those.
        ranks
            The number of bars of a rank histogram, which `cgkn.plot` draws too. The columns
            `rank_1`, `rank_2`, … have the share of the truth in each of so many equally likely
            parts of the estimate's Gaussian law, from the lowest up.

        Returns
        -------
        pandas.DataFrame
            A row for each model. `forecast` and `da` are NRMSEs, `coverage` is the share of the
            truth within two standard deviations, and `crps` judges the whole band. A field adds
            `pooled`, its RMS error over its RMS anomaly, and `rmse_NAME` in its own units.

        Examples
        --------
        >>> list(model.score(data).index)
        ['cgkn', 'linear', 'persistence', 'climatology', 'ridge']
        """
        fitted, recipe = self._fitted, self._spec.recipe
        operations.check_counts(ranks=ranks)
        levels = _checked_levels(levels)
        limits = operations.sensor_limits(fitted, quality_control)
        records = read_records(fitted, data, runs)
        needed = max(recipe.scoring.horizon, recipe.scoring.warm_up + 2)
        longest = max(len(r.times) for r in records)
        if longest < needed:
            raise CGKNError(f"Too few rows: scoring needs {needed}, not {longest}.")
        observations = operations.scored_observations(fitted, records, data, readings, runs, error)
        scoring = ScoringSet(
            self._spec,
            [record.values for record in records],
            observations=observations,
            bounds=fitted.schema.column_bounds(),
            schema=fitted.schema,
        )
        names = np.array(records[0].names)[
            [*range(scoring.observed), *(scoring.observed + scoring.cells)]
        ]
        if len(constant := names[~varying(np.vstack(scoring.truths))]):
            _log.warning(
                "%s: no variation to speak of, so left out of the NRMSEs.", listed(constant, 10)
            )

        baselines = fitted.linear, fitted.ridge, np.array(fitted.climatology)
        rows = score_all(fitted.model, *baselines, scoring, progress, levels, limits, ranks)
        table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows))
        first = [name for name in ("forecast", "da", "coverage", "crps") if name in table]
        return table[[*first, *table.columns.drop(first)]].rename_axis("model")

    def latent(
        self,
        obs: Data,
        *,
        smooth: bool = False,
        error: Any = None,
        quality_control: bool | None = None,
    ) -> xr.Dataset:
        """The filter's own state: the Gaussian law of the latent variables v.

        Parameters
        ----------
        obs, smooth, error, quality_control
            As for `assimilate`.

        Returns
        -------
        xarray.Dataset
            `mean` (time, latent) and `covariance` (time, latent, latent_column), uncalibrated.

        Examples
        --------
        >>> model.latent(data["x"])["covariance"].dims
        ('time', 'latent', 'latent_column')
        """
        assimilation = operations.assimilation_of(self._fitted, quality_control)
        observations, timeline, *_ = read_observations(self._fitted, obs, None, error)[0]
        check_memory(8 * observations.length * assimilation.model.latent**2, "Give fewer rows.")
        used = operations.screened(assimilation, observations)
        mean, covariance = assimilation.method.latent(used, smooth)
        return to_dataset(timeline.times, timeline.units, {}).assign(
            mean=(("time", "latent"), mean),
            covariance=(("time", "latent", "latent_column"), covariance),
        )

    def coefficients(
        self, obs: Data, *, error: Any = None, quality_control: bool | None = None
    ) -> xr.Dataset:
        """The learned system at each row of the observations.

            du₁ = (f₁ + g₁ v) dt + σ₁ dW₁,    dv = (f₂ + g₂ v) dt + σ₂ dW₂

        Here u₁ is (observed − `centre`) / `scale`, and a row lasts the attribute `dt`.

        Parameters
        ----------
        obs, error, quality_control
            As for `assimilate`. The coefficients at a row may depend on the rows before it.

        Returns
        -------
        xarray.Dataset
            `f1`, `g1`, `f2` and `g2` at each time, with `centre` and `scale`, and the covariance
            `noise` of [du₁, dv] for each unit of time.

        Examples
        --------
        >>> model.coefficients(data["x"])["g1"].dims
        ('time', 'observed', 'latent_column')
        """
        assimilation = operations.assimilation_of(self._fitted, quality_control)
        observations, timeline, *_ = read_observations(self._fitted, obs, None, error)[0]
        model = assimilation.model
        size = 16 * observations.length * (model.observed + model.latent) ** 2
        check_memory(size, "Give fewer rows.")
        used = operations.screened(assimilation, observations)
        f1, g1, f2, g2, noise = assimilation.method.coefficients(used)
        centre, scale = model.units(slice(model.observed))
        found = to_dataset(timeline.times, timeline.units, {}).assign(
            f1=(("time", "observed"), f1),
            g1=(("time", "observed", "latent_column"), g1),
            f2=(("time", "latent"), f2),
            g2=(("time", "latent", "latent_column"), g2),
            noise=(("state", "state_column"), noise),
            centre=("observed", centre),
            scale=("observed", scale),
        )
        return found.assign_coords(observed=[*self._spec.observed]).assign_attrs(
            dt=model.recipe.dynamics.dt
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the one file that `load` needs.

        Parameters
        ----------
        path
            The file, which appears whole or not at all.

        Returns
        -------
        None

        Examples
        --------
        >>> model.save("psbse.cgkn")
        """
        save_model(self._fitted, path)

    def on_ring(self, observed: Sequence[str], hidden: Sequence[str]) -> "Model":
        """A model fitted with layout="ring", with the same weights on a ring of another size.

        Parameters
        ----------
        observed, hidden
            The new ring's variables, each in ring order. Hidden i lies just after observed i.

        Returns
        -------
        Model
            It has no linear or ridge baseline.

        Examples
        --------
        >>> small = cgkn.simulate("lorenz96", 300).isel(site=slice(10))
        >>> ring = cgkn.fit(small, "x_*[13579]", layout="ring", steps=2, progress=False)
        >>> names = [f"x_{i}" for i in range(1, 41)]
        >>> len(ring.on_ring(names[::2], names[1::2]).hidden)
        20
        """
        fitted = self._fitted
        schema = Schema(tuple(observed), tuple(hidden))
        model = on_ring(fitted.model, schema.observed, schema.hidden)
        by_kind = fitted.model.layout.pool(torch.from_numpy(np.array(fitted.climatology))).mean(0)
        means = model.layout.spread(by_kind).tolist()
        schema = replace(schema, units=fitted.schema.units, dialect=fitted.schema.dialect)
        for old, new in ((self.observed, observed), (self.hidden, hidden)):
            pairs = [fitted.schema.bounds.get(name) for name in old]
            if pairs[0] and pairs.count(pairs[0]) == len(pairs):
                schema.bounds.update(dict.fromkeys(new, pairs[0]))
        lows, highs = zip(*fitted.ranges.values(), strict=True) if fitted.ranges else ((), ())
        ranges = {name: [min(lows), max(highs)] for name in model.spec.names} if lows else {}
        sensors = np.zeros(len(observed), int)
        limits = fitted.limits and SensorLimits(
            *(own[sensors] for own in vars(fitted.limits).values())
        )
        rest = means, ranges, fitted.seed, fitted.report
        return Model(
            Fitted(
                model,
                schema,
                fitted.step,
                *rest,
                limits=limits,
                quality_control=fitted.quality_control,
            )
        )
