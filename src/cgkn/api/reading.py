"""`read` opens data for a look at them, or to settle how they are read."""

from typing import Any

import xarray as xr

from cgkn.errors import CGKNError
from cgkn.io.missing_codes import named_codes
from cgkn.io.options import MEANINGS, ReadOptions
from cgkn.io.reading import CODES, DIALECT, Data, RunsOption, WithOptions, on_named_axes, read_runs
from cgkn.io.record import Names, as_list
from cgkn.io.series import Series, to_dataset


def read(
    data: Data,
    *,
    fields: Names | None = None,
    runs: RunsOption = None,
    step: Any = None,
    grid: Any = None,
    **options: Any,
) -> Any:
    """Read files, or data in memory, onto one regular time axis with NaN in the gaps.

    Parameters
    ----------
    data
        A path to NetCDF, Zarr, a text table or a workbook, a pattern such as "sst_*.nc", an
        xarray or pandas object, a NumPy array, or a list of them to join on time.
    fields
        Variables with more dimensions than time, to keep whole. Others become the columns
        NAME_1, NAME_2, … A large field stays on disk, as a dask array.
    runs
        True if `data` is a list of separate runs, or the dimension or column that names them.
    step, grid
        As for `fit`: scattered values are averaged on them.
    **options
        They settle what a file leaves ambiguous, and a refusal names the one to give: `time`,
        `date_format`, `calendar`, `encoding`, `delimiter`, `decimal`, `missing`,
        `good_flags` and `header_line`. `start` and `end` select a period.

    Returns
    -------
    xarray.Dataset
        Or, with `runs`, a list of them to use with `runs=True`.

    Examples
    --------
    >>> _ = open("river.csv", "w").write("date,flow\\n2020-01-01,3\\n2020-01-02,4\\n2020-01-04,6")
    >>> cgkn.read("river.csv")["flow"].values.tolist()
    [3.0, 4.0, nan, 6.0]
    """
    if unknown := sorted({*options} - {*MEANINGS}):
        raise CGKNError(f"read has no option {unknown[0]}; it has {', '.join(MEANINGS)}.")
    how = ReadOptions(**options)
    settled = "kept" if "none" in named_codes(how.missing)[1] else "masked"

    def tidy(series: Series) -> xr.Dataset:
        columns = {
            name: v if v.grid is not None else v._replace(values=v.values.astype(float))
            for name, v in series.columns(as_list(fields)).items()
        }
        data = to_dataset(series.times, series.time_units, columns).assign_attrs({CODES: settled})
        data.encoding[DIALECT] = series.dialect
        return data

    data = on_named_axes(WithOptions(data, how), step, grid, as_list(fields))
    each = [tidy(series) for series in read_runs(data, runs).values()]
    return each if runs else each[0]
