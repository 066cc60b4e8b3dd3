"""The CF conventions say what a NetCDF variable's numbers mean: which are valid, and when."""

import logging
import math
import re
import warnings

import cftime
import numpy as np
import pandas as pd
import xarray as xr
from netCDF4 import default_fillvals

from cgkn.blocks import loaded, value_range
from cgkn.io.missing_codes import without

_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap", "no_leap": "noleap"}
_SHORT_UNITS = {
    "": "second",
    "sec": "second",
    "min": "minute",
    "h": "hour",
    "hr": "hour",
    "d": "day",
}
_SHORT_UNITS |= {"m": "millisecond", "msec": "millisecond", "yr": "year"}
_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400}
_ROUND_SECONDS = (86_400, 3600, 1800, 900, 600, 300, 60, 10, 1)
_NOT_A_TIME = np.iinfo(np.int64).min  # xarray writes that, and names no fill value.
_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
# Nanoseconds would end in 2262, and a later file would then have dates of another kind.
_DATES = xr.coders.CFDatetimeCoder(time_unit="us")
_log = logging.getLogger("cgkn")


def calendar_name(spelling: object) -> str:
    name = re.sub(r"[ -]", "_", str(spelling).strip().lower())
    return _CALENDARS.get(re.sub(r"_?days?$", "", name), name)


def _valid_limits(variable: xr.Variable) -> tuple[float, float]:
    """They are for the unpacked values. Limits of a packed type apply before unpacking."""
    attrs, encoding = variable.attrs, variable.encoding
    limits = [attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)]
    if np.size(attrs.get("valid_range", ())) == 2:
        limits = list(attrs["valid_range"])
    if str(encoding.get("_Unsigned")).lower() == "true":
        arrays = map(np.asarray, limits)
        limits = [a.view(f"u{a.itemsize}") if a.dtype.kind == "i" else a for a in arrays]
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)

    def unpacked(limit: object) -> float:
        kind = np.asarray(limit).dtype.kind
        if kind not in "iuf":
            return np.nan
        is_packed = kind in "iu" or np.dtype(encoding.get("dtype", int)).kind == "f"
        return float(limit) * scale + offset if is_packed else float(limit)  # type: ignore[arg-type]

    low, high = map(unpacked, limits)
    slack = abs(scale) / 2 if "scale_factor" in encoding else 0.0
    return (high, low) if low > high else (low - slack, high + slack)


def _default_fill(variable: xr.Variable) -> tuple[float, float] | None:
    """The range of unpacked values that mean "never written", if the file set no fill value."""
    encoding = variable.encoding
    stored = np.dtype(encoding.get("dtype", "i1"))
    if encoding.get("_FillValue") is not None or stored.itemsize == 1 or stored.kind not in "iuf":
        return None
    scale = encoding.get("scale_factor", 1)
    fill = default_fillvals.get(stored.str[1:], np.nan) * scale + encoding.get("add_offset", 0)
    slack = abs(fill) * 1e-6 if stored.kind == "f" else abs(scale) / 2
    return fill - slack, fill + slack


def _is_between(values: np.ndarray, ends: tuple[float, float]) -> np.ndarray:
    return (values >= ends[0]) & (values <= ends[1])


def is_unknown(time: xr.Variable) -> np.ndarray:
    """Mark the times that are missing, or were never written."""
    values = time.values
    if values.dtype.kind not in "iuf":
        return np.asarray(pd.isna(values))
    unwritten = _is_between(values, _default_fill(time) or (np.inf, np.inf))
    return np.asarray(np.isnan(values) | (values == _NOT_A_TIME) | unwritten)


def _overlooked_codes(variable: xr.Variable) -> list[float]:
    """xarray overlooks a `missing_value` that is text, or is signed where the values are not."""
    encoding = variable.encoding
    stated = np.ravel(encoding.get("missing_value", ()))
    codes = pd.to_numeric(stated, errors="coerce").astype(float)
    if str(encoding.get("_Unsigned")).lower() == "true":
        codes = codes % 256 ** np.dtype(encoding.get("dtype", "i1")).itemsize
    elif stated.dtype.kind in "iuf":
        return []
    return [*(codes * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))]


def valid_values(name: str, variable: xr.Variable) -> np.ndarray:
    """The values as floats (T, cells), with NaN for fill values and those outside the valid range.

    Arithmetic keeps a variable's range but drops its encoding. Such a range is out of date.
    """
    if any(key in variable.attrs for key in _PACKING):
        raw = xr.Dataset({"raw": variable})
        variable = xr.decode_cf(raw, decode_times=False, decode_timedelta=False)["raw"].variable
    values = variable.data if variable.dtype.kind == "f" else variable.data.astype(float)
    values = values.reshape(len(values), math.prod(values.shape[1:]))
    values = without(values, _overlooked_codes(variable))
    low, high = _valid_limits(variable)
    fill = _default_fill(variable)
    if not fill and (low, high) == (-np.inf, np.inf):
        return values
    least, most = value_range([values])
    if least < low or most > high:
        outside = (values < low) | (values > high)
        stored = "dtype" in variable.encoding
        fate = "are taken as gaps" if stored else "are kept, since they were computed"
        count = loaded(outside.sum())
        _log.warning("%d values of %r lie outside its valid range, and %s.", count, name, fate)
        values = np.where(outside, values.dtype.type(np.nan), values) if stored else values
    if fill and least <= fill[1] and most >= fill[0]:
        values = np.where(_is_between(values, fill), values.dtype.type(np.nan), values)
    return values


def bounds_name(time: xr.DataArray) -> str | None:
    return time.attrs.get("bounds") or time.encoding.get("bounds")


def decoded_bounds(data: xr.Dataset, time: xr.DataArray) -> list[np.ndarray]:
    """The starts and the ends of the time's periods, if it has bounds."""
    bounds = data.variables.get(bounds_name(time))
    if bounds is None or bounds.ndim != 2 or time.dims[0] not in bounds.dims:
        return []
    edges = bounds.transpose(time.dims[0], ...).values
    attrs = time.attrs | {
        key: time.encoding[key] for key in ("units", "calendar") if key in time.encoding
    }
    attrs = attrs if edges.dtype.kind in "iuf" else {}
    return [
        decoded(xr.DataArray(own, dims=time.dims, attrs=attrs))
        for own in (edges.min(1), edges.max(1))
    ]


def grid_mapping(array: xr.DataArray | xr.Variable) -> str:
    """The attribute that names the variable which describes the array's projection."""
    return str(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "")


def has_epoch(time: xr.DataArray | xr.Variable) -> bool:
    return " since " in str(time.attrs.get("units", "")).lower()


def _round_seconds(values: np.ndarray, unit: int) -> np.ndarray:
    """Single precision is coarse, so take the roundest times that would have been stored so."""
    seconds, slack = unit * values.astype(float), unit * np.spacing(np.abs(values))
    for size in _ROUND_SECONDS:
        rounded = size * np.rint(seconds / size)
        if (np.abs(rounded - seconds) <= slack).all():
            return np.asarray(rounded.astype(np.int64))
    return seconds


def decoded(time: xr.DataArray) -> np.ndarray:
    """Dates from CF units, and from weeks, months or years since a date. Other times are kept."""
    units = str(time.attrs.get("units", ""))
    calendar = calendar_name(time.attrs.get("calendar", "standard"))
    if time.dtype.kind == "S":
        return np.char.strip(np.char.decode(time.values, errors="replace"))
    if not has_epoch(time) or time.dtype.kind not in "iuf" or np.isnan(time.values).any():
        return time.values
    unit, epoch = re.split(" since ", units, maxsplit=1, flags=re.IGNORECASE)
    unit, epoch = unit.strip().lower().removesuffix("s"), epoch.strip()
    unit = _SHORT_UNITS.get(unit, unit)
    try:
        if not re.match(r"-?\d+(-\d|$)", epoch):
            epoch = pd.Timestamp(epoch).isoformat()
        if unit in ("month", "year"):
            year, month = map(int, [*re.findall(r"\d+", epoch), 1][:2])
            elapsed = time.values.astype(float) * (12 if unit == "year" else 1)
            return _months(12 * year + month - 1 + elapsed, calendar)
        values, unit = (7 * time.values, "day") if unit == "week" else (time.values, unit)
        if values.dtype == np.float32 and unit in _SECONDS:
            values, unit = _round_seconds(values, _SECONDS[unit]), "second"
        attrs = {"units": f"{unit}s since {epoch}", "calendar": calendar}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # Its fall-back to cftime.
            return _DATES.decode(xr.Variable(time.dims, values, attrs)).values
    except (ValueError, OverflowError):
        _log.warning("Times in %r (%s) are no dates, and stay plain numbers.", units, calendar)
        return time.values


def _months(elapsed: np.ndarray, calendar: str) -> np.ndarray:
    """The first days of the months that lie `elapsed` months after the start of year 0."""
    steps = elapsed - elapsed[0]
    if not np.allclose(steps, np.rint(steps), atol=0.06):
        raise ValueError("not whole months")
    months = (np.floor(elapsed[0] + 0.06) + np.rint(steps)).astype(int)
    if calendar in ("standard", "gregorian", "proleptic_gregorian"):
        return (months - 12 * 1970).astype("datetime64[M]").astype("datetime64[s]")
    return np.array([cftime.datetime(m // 12, m % 12 + 1, 1, calendar=calendar) for m in months])
