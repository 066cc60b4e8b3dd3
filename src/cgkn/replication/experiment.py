"""An experiment's data: making the train and test files, and reading them back."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from cgkn.io.options import ReadOptions
from cgkn.io.record import Names, Record, select
from cgkn.io.series import read_series, to_dataset


def split_own_data(
    paths: list[str],
    observed: Names,
    hidden: Names | None = None,
    test_fraction: float = 0.2,
    read: Mapping[str, Any] | None = None,
) -> tuple[xr.Dataset, xr.Dataset]:
    """A user's files as a training set and, from the last rows, a test set."""
    options: dict[str, Any] = {
        k: v if k == "header_line" else str(v) for k, v in (read or {}).items()
    }
    table = read_series(paths, ReadOptions(**options))
    record = select(table, observed, hidden)
    data = to_dataset(table.loc[record.times, list(record.names)], record.units)
    # The test set begins on a complete row, as every record does, so that their rows agree.
    cut = int(len(record.times) * (1 - test_fraction))
    cut += int(np.isnan(record.values[cut:]).any(1).argmin())
    return data.isel(time=slice(cut)), data.isel(time=slice(cut, None))


def load_record(path: str | os.PathLike[str], observed: Names) -> Record:
    """A train or test file. Its variables that are not observed are hidden."""
    return select(read_series(path, ReadOptions(missing="none")), observed)
