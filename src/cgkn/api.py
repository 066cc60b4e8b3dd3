"""The public functions, and the fitted model that they give."""

import logging
import os
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.devices import resolve_device
from cgkn.errors import CGKNError
from cgkn.inference.assimilation import Estimate, assimilate
from cgkn.inference.forecasts import forecast_from_observations
from cgkn.io.options import ReadOptions
from cgkn.io.record import Names, Record, select
from cgkn.io.series import Data, read_series, to_dataset
from cgkn.io.timeline import find_grid, times_at
from cgkn.models.base import ConditionalGaussianModel
from cgkn.models.build import on_ring
from cgkn.models.file import Fitted, load_model, save_model
from cgkn.scoring.protocol import score_baselines
from cgkn.scoring.scorecard import score_model
from cgkn.training.fit import derive_recipe, fit_record

MOST_STEPS, MOST_MEMBERS = 100_000, 10_000
_log = logging.getLogger("cgkn")


def read(data: Data, **options: Any) -> xr.Dataset:
    """Read files, or tidy data in memory, onto one regular time axis with NaN in the gaps.

    `options` settle what a file leaves ambiguous: time, date_format, calendar, encoding,
    delimiter, decimal, missing and header_line. start and end select a period.
    """
    if unknown := sorted({*options} - {*asdict(ReadOptions())}):
        raise CGKNError(
            f"read has no option {unknown[0]}; it has {', '.join(asdict(ReadOptions()))}."
        )
    table = read_series(data, ReadOptions(**options))
    return to_dataset(table, table.attrs["units"]).assign_attrs(missing_codes="masked")


def _table(data: Data) -> pd.DataFrame:
    """What `read` has been through keeps every value that it left in place."""
    tidy = isinstance(data, xr.Dataset) and data.attrs.get("missing_codes") == "masked"
    return read_series(data, ReadOptions(missing="none" if tidy else None))


def _check_count(name: str, value: int, low: int, high: int) -> None:
    if not isinstance(value, int | np.integer) or not low <= value <= high:
        raise CGKNError(f"{name} must be a whole number from {low} to {high}, not {value!r}.")


class Model:
    """A fitted model, from `fit` or `load`. Results keep the data's units and time axis."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._spec = fitted, fitted.model.spec

    def __repr__(self) -> str:
        return f"<cgkn.Model of {self.hidden} given {self.observed}, step {self._fitted.step}>"

    @property
    def observed(self) -> list[str]:
        return list(self._spec.observed)

    @property
    def hidden(self) -> list[str]:
        return list(self._spec.hidden)

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that the model was fitted with, given or derived."""
        return asdict(self._spec.recipe)

    def assimilate(self, obs: Data, *, smooth: bool = False, progress: bool = True) -> xr.Dataset:
        """Estimate every variable at each time of `obs`, as NAME and NAME_std.

        The filter uses the observations up to each time; with `smooth`, all of them. `gap` is 1
        where an observation was missing and the model bridged it.
        """
        record = self._observations(obs)
        estimate = assimilate(self._filtering(), record.values, smooth=smooth, progress=progress)
        if estimate.diverged_at is not None:
            _log.warning(
                "The filter diverged at t = %s; later rows are NaN. Check that the observations "
                "have the units and range of the training data.",
                record.times[estimate.diverged_at],
            )
        gaps = np.isnan(record.values).any(1).astype(np.int8)
        return self._result(estimate, record.times, record.units).assign(gap=("time", gaps))

    def forecast(self, obs: Data, steps: int, *, members: int = 100, seed: int = 0) -> xr.Dataset:
        """Forecast the `steps` times after the end of `obs`, from the filter's estimate there.

        NAME_std comes from `members` stochastic forecasts.
        """
        _check_count("steps", steps, 1, MOST_STEPS)
        _check_count("members", members, 2, MOST_MEMBERS)
        _check_count("seed", seed, 0, 2**32 - 1)
        record = self._observations(obs)
        times = times_at(record.times, self._fitted.step, np.arange(1, steps + 1))
        estimate = forecast_from_observations(
            self._filtering(), record.values, steps, members, seed
        )
        if estimate.diverged_at is not None:
            raise CGKNError(
                "The filter diverged on these observations. Check their units and range."
            )
        return self._result(estimate, times, record.units)

    def score(self, data: Data, *, progress: bool = True) -> pd.DataFrame:
        """Scores on data with every variable: a row for this model and for each baseline.

        `forecast` and `da` are NRMSEs, and `coverage` is the share of the truth within two std.
        """
        fitted, spec, recipe = self._fitted, self._spec, self._spec.recipe
        record = select(self._checked(data, spec.names), spec.observed, spec.hidden)
        needed = max(recipe.horizon, recipe.warm_up + 2)
        if len(record.values) < needed:
            raise CGKNError(f"Too few rows: scoring needs {needed}, not {len(record.values)}.")
        models = [model for model in (fitted.model, fitted.linear) if model is not None]
        scores = {
            model.spec.kind: score_model(model, record.values, progress)[0] for model in models
        }
        protocol = len(spec.observed), spec.scored, recipe.horizon, recipe.warm_up
        scores |= score_baselines(record.values, np.array(fitted.climatology), *protocol)
        rows = {
            name: {metric: s.value for metric, s in row.items()} for name, row in scores.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the one file that `load` needs."""
        save_model(self._fitted, path)

    def on_ring(self, observed: Sequence[str], hidden: Sequence[str]) -> "Model":
        """A model fitted with layout="ring", with the same weights on a ring of other variables."""
        if self._spec.recipe.layout != "ring" or self._spec.kind == "cgreg":
            raise CGKNError("Only a neural model fitted with layout='ring' can change its ring.")
        model = on_ring(self._fitted.model, tuple(observed), tuple(hidden))
        means = np.reshape(self._fitted.climatology, (2, -1)).mean(1).repeat(len(observed))
        return Model(replace(self._fitted, model=model, linear=None, climatology=means.tolist()))

    def _filtering(self) -> ConditionalGaussianModel:
        if not isinstance(self._fitted.model, ConditionalGaussianModel):
            raise CGKNError("A DNN has no filter, so it needs the full state. Use a CGKN model.")
        return self._fitted.model

    def _checked(self, data: Data, names: tuple[str, ...]) -> pd.DataFrame:
        table, fitted = _table(data), self._fitted
        if absent := [name for name in names if name not in table]:
            raise CGKNError(
                f"The model needs the column {absent[0]!r}, and the data have: {', '.join(table)}."
            )
        step = find_grid(table.index)[0]
        numeric = pd.api.types.is_numeric_dtype(table.index)
        if not (step.matches(fitted.step) if step else numeric == (fitted.step.unit == "number")):
            raise CGKNError(
                f"The data's time step is {step or 'of another kind'}, but the model's is "
                f"{fitted.step}. Resample the data, or fit a model at their step."
            )
        for name, units in table.attrs["units"].items():
            if fitted.units.get(name, units) != units:
                _log.warning("%r is in %s, but was fitted in %s.", name, units, fitted.units[name])
        return table

    def _observations(self, obs: Data) -> Record:
        table = self._checked(obs, self._spec.observed)
        values = table[self.observed].to_numpy(copy=True)
        if np.isnan(values).all():
            raise CGKNError("Every observation is missing. Check the columns and the period.")
        if gaps := int(np.isnan(values).any(1).sum()):
            _log.warning(
                "%d of %d rows lack an observation; the model bridges them.", gaps, len(values)
            )
        return Record(self._spec.observed, (), table.index, values, table.attrs["units"])

    def _result(self, estimate: Estimate, times: pd.Index, given: dict[str, str]) -> xr.Dataset:
        columns: dict[str, np.ndarray] = {}
        units = {"time": given["time"]} if "time" in given else {}
        for name, mean, std in zip(self._spec.names, estimate.mean.T, estimate.std.T, strict=True):
            columns |= {name: mean, f"{name}_std": std}
            if name in self._fitted.units:
                units[name] = units[f"{name}_std"] = self._fitted.units[name]
        return to_dataset(pd.DataFrame(columns, index=times), units)


def fit(
    data: Data,
    observed: Names,
    hidden: Names | None = None,
    *,
    seed: int = 0,
    device: str = "auto",
    threads: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Model:
    """Fit a CGKN to a path, a Dataset, a DataFrame, or a list of those joined on time.

    Unless `hidden` names them, all other variables are hidden. `settings` replace defaults that
    come from the data. With a `checkpoint` path, the same call resumes an interrupted fit.
    """
    record = select(_table(data), observed, hidden)
    path = None if checkpoint is None else Path(checkpoint)
    fitted = fit_record(
        record, "cgkn", derive_recipe(record, settings),
        seed=seed, device=device, threads=threads, checkpoint=path, progress=progress,
    )  # fmt: skip
    return Model(fitted)


def load(path: str | os.PathLike[str], device: str = "cpu") -> Model:
    """Read a saved model onto `device`, whichever device it was fitted on."""
    fitted = load_model(path)
    fitted.model.to(resolve_device(device))
    return Model(fitted)
