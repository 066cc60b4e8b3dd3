"""`fit` makes a model, and `load` reads one."""

import os
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np

from cgkn.api.model import Model
from cgkn.blocks import loaded
from cgkn.devices import resolve_device
from cgkn.io.reading import Data, RunsOption, longest_run, on_named_axes, read_runs
from cgkn.io.record import Names, Record, as_list, choose_schema, to_record
from cgkn.models.base import DynamicalModel
from cgkn.models.build import check_model_class
from cgkn.recipe import check_settings, describe_settings
from cgkn.storage.model_file import load_model
from cgkn.training.descent.trainer import Options
from cgkn.training.fit import fit_records
from cgkn.training.methods.choice import choose_method


def _records(data: Data, runs: RunsOption, *roles: Any) -> list[Record]:
    """The runs that have any observation."""
    each = list(read_runs(data, runs).values())
    schema = choose_schema(longest_run(each), *roles)
    records = [to_record(series, schema) for series in each]
    telling = slice(1 if schema.observed else None)
    return [r for r in records if not loaded(np.isnan(r.values[:, telling]).all())] or records


def fit(
    data: Data,
    observed: Names | None = None,
    hidden: Names | None = None,
    *,
    method: str | type[DynamicalModel] = "auto",
    fields: Names | None = None,
    inputs: Names | None = None,
    cycles: Any = None,
    bounds: Any = None,
    runs: RunsOption = None,
    step: Any = None,
    grid: Any = None,
    seed: int = 0,
    device: str = "auto",
    threads: int = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool = True,
    **settings: Any,
) -> Model:
    """Fit a CGKN to a record of the observed and the hidden variables.

    Parameters
    ----------
    data
        A path or a pattern of paths, an xarray or pandas object, a NumPy array, or a list of
        them to join on time. A field may be larger than memory.
        The hidden variables may be measured only now and then.
    observed
        The variables that will be measured in use: names, or patterns such as "T_*". Without
        any, the model learns the hidden variables' own dynamics, and later takes any observations.
    hidden
        The variables to estimate from them. By default, all the others.
    method
        "paper" is the paper's CGKN, trained from scratch. "anchored" has networks that only
        correct a linear model. "closed_loop", or "ekf", takes noisy or moving observations into an
        extended Kalman filter of a learned model. "multiscale" takes them into a linear model of a
        real field's modes and small scales, on any places. "local" learns one rule for every cell
        of a regular grid, and takes them into an ensemble filter; `periodic=["x"]` names the axes
        that wrap round. "auto" chooses, and `Model.report` says why.
        It may also be your own subclass of `DynamicalModel` or `ConditionalGaussianModel`.
    fields
        Variables with more dimensions than time, to keep whole. Others become the columns
        NAME_1, NAME_2, …
    inputs
        Forcings or controls, which the model sees but does not forecast.
    cycles
        Any of "year", "week" and "day", whose phase the model then sees. If the times are plain
        numbers, give the periods. With dates, "auto" and "multiscale" try the year and the day; []
        forbids that.
    bounds
        By name, the limits that a variable's estimates keep to, as in {"rain": (0, None)}. Other
        variables get one where their values pile up at an extreme; False forbids that.
    runs
        True if `data` is a list of separate runs, or the dimension or column that names them.
    step, grid
        For values that come at any times, such as "6h", "1D", "MS" or a number: they are averaged
        on that step. For any places, as in {"lat": [0, 5, 10], "lon": [170, 180]} or an xarray
        object with such coordinates: the `fields` are averaged on the nearest cells.
    seed
        The same seed and thread count give the same model on the same machine.
    device
        "auto", "cpu" or "cuda[:N]".
    threads
        The CPU threads of PyTorch and NumPy. More than one rarely helps, unless the setting
        `accumulate` cuts each step into parts for them to share.
    checkpoint
        A file through which the same call resumes an interrupted fit.
    progress
        Show progress bars, and the scores on the validation rows at the end.
    **settings
        They replace defaults that follow from the data, and are listed under Notes. Most
        users need none. Try `steps` first, and then `latent`, `modes` and `horizon`.

    Returns
    -------
    Model

    Examples
    --------
    >>> data = cgkn.simulate("psbse", samples=600)
    >>> cgkn.fit(data, observed="x", steps=4, progress=False).hidden
    ['y', 'z']

    Notes
    -----
    """
    named = [name for names in (observed, hidden, inputs) for name in as_list(names)]
    data = on_named_axes(data, step, grid, as_list(fields), named)
    records = _records(data, runs, observed, hidden, fields, inputs, cycles)
    path = None if checkpoint is None else Path(checkpoint)
    options = Options(seed, device, path, progress=progress)
    choice = choose_method(method, check_settings(settings), observed is not None)
    # A ring takes no inputs.
    find_cycles = (
        method in ("auto", "multiscale") and cycles is None and settings.get("layout") != "ring"
    )
    fitted = fit_records(
        records, choice, settings, options, threads=threads, find_cycles=find_cycles, bounds=bounds
    )
    return Model(fitted)


if fit.__doc__:
    _margin = fit.__doc__.rpartition("\n")[2]  # Python 3.13 takes docstrings' indents off.
    fit.__doc__ = fit.__doc__.removesuffix(_margin) + indent(describe_settings(), _margin)


def load(
    path: str | os.PathLike[str], device: str = "cpu", *, method: type[DynamicalModel] | None = None
) -> Model:
    """Read a saved model, whichever release and device it was fitted with.

    Parameters
    ----------
    path
        A file from `Model.save`, `cgkn fit` or the workflow. It holds no code.
    device
        "auto", "cpu" or "cuda[:N]".
    method
        If the model is of your own class, that class.

    Returns
    -------
    Model

    Examples
    --------
    >>> model.save("psbse.cgkn")
    >>> cgkn.load("psbse.cgkn").observed
    ['x']
    """
    fitted = load_model(path, None if method is None else check_model_class(method))
    fitted.model.to(resolve_device(device))
    return Model(fitted)
