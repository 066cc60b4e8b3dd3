"""Observations on any dimensions become lines, each with its own time and place."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from cgkn.blocks import loaded

LINE = "reading"


def as_lines(data: xr.Dataset, names: Collection[str]) -> xr.Dataset:
    """Give a line for each place and time at which one of the named variables has a value.

    Every variable that says something about those comes along. Lines that were such all stay.
    """
    measured = [loaded(data[name].variable) for name in names if name in data.variables]
    sizes = {dim: size for variable in measured for dim, size in variable.sizes.items()}
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim not in sizes])
    present = np.zeros([*sizes.values()], bool) | (len(sizes) < 2)
    for variable in measured:
        present |= variable.notnull().set_dims(sizes).values
    at = {dim: xr.Variable(LINE, own) for dim, own in zip(sizes, np.nonzero(present), strict=False)}

    def on_lines(variable: xr.Variable) -> xr.Variable:
        own = loaded(variable.to_base_variable()).isel({dim: at[dim] for dim in variable.dims})
        return own if own.ndim else own.set_dims({LINE: int(present.sum())})

    lines = {k: on_lines(v) for k, v in data.variables.items() if {*v.dims} <= {*sizes}}
    return xr.Dataset(lines, attrs=data.attrs)
