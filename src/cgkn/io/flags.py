"""A producer's quality flags say which values not to use."""

import logging
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cgkn.blocks import loaded, mapped

_FLAG = r"(qc|qa|q?flags?|quality)([ _-]?(agg|flags?|code|level))?"
_TIME_OR_PLACE = r"time|juld|position|lat(itude)?|lon(gitude)?"
_BAD = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|suspect|invalid|reject|missing|no_?data|worst|low_quality|poor|"
    r"doubtful|questionable|erroneous|wrong|unusable|do_not_use)",
    re.IGNORECASE,
)
_log = logging.getLogger("cgkn")


class Flags(NamedTuple):
    """Their `values` are (T, cells), or (1, cells) for all times, and `cells` numbers those."""

    values: np.ndarray
    attrs: Mapping[str, Any] = {}
    cells: xr.Variable = xr.Variable((), 0)


def listed_in(attrs: Mapping[Any, Any], key: str) -> list[str]:
    """CF separates the words of an attribute by blanks. Some producers use commas."""
    text = str(attrs.get(key, ""))
    return [word.strip() for word in text.split("," if "," in text else None) if word.strip()]


def is_flag(name: str, attrs: Mapping[str, Any] | None = None) -> bool:
    if re.search(r"(status|quality)_flag$", str((attrs or {}).get("standard_name", ""))):
        return True
    return re.fullmatch(rf"(.+[ _.-])?{_FLAG}|qc_.+", name, re.IGNORECASE) is not None


def flags_of(name: str, attrs: Mapping[str, Any], candidates: Iterable[str]) -> list[str]:
    """Give those that it names, and those named after it, its time, its place or none."""
    subject = f"({re.escape(name)}|{_TIME_OR_PLACE})"
    own = re.compile(rf"({subject}[ _.-])?{_FLAG}|qc_{subject}", re.IGNORECASE)
    named = listed_in(attrs, "ancillary_variables")
    return [other for other in candidates if other in named or own.fullmatch(other)]


def flags_in(data: xr.Dataset) -> set[str]:
    """Name those that are flags by their own marks, or have meanings and are ancillary."""
    every = {str(name): own.attrs for name, own in data.variables.items()}
    ancillary = {name for own in every.values() for name in listed_in(own, "ancillary_variables")}
    return {
        name
        for name, attrs in every.items()
        if is_flag(name, attrs) or (name in ancillary and "flag_meanings" in attrs)
    }


def note_flags_that_fit_nothing(data: xr.Dataset) -> None:
    """A file may have several flags for each value, such as one for each of its tests."""
    flags = flags_in(data)
    every = {str(name): own for name, own in data.variables.items()}
    shapes = {frozenset(own.dims) for name, own in every.items() if name not in flags}
    for name in sorted(flags):
        dims = {dim for dim, size in every[name].sizes.items() if size > 1}
        if len(dims) > 1 and not any(dims <= shape for shape in shapes):
            _log.warning(
                "The flags %r have dimensions that no variable has, and are not applied. To use "
                "them, give them those of their variable.", name,
            )  # fmt: skip


def _texts(values: np.ndarray) -> pd.Series:
    return pd.Series(values.ravel()).fillna("").astype(str).str.strip()


def _is_among(values: np.ndarray, listed: list[str]) -> np.ndarray:
    if values.dtype.kind in "iufb":
        return np.isin(values, pd.to_numeric(listed, errors="coerce")) | np.isnan(values)
    return np.asarray(_texts(values).isin([*listed, ""])).reshape(values.shape)


def _spelt_bad(flags: Flags) -> np.ndarray | None:
    """Letters have their `flag_meanings`, and words such as "suspect" are their own."""
    texts, letters = _texts(flags.values), str(flags.attrs.get("flag_values", ""))
    meanings = listed_in(flags.attrs, "flag_meanings")
    known = dict(zip(re.findall(r"\w+", letters), meanings, strict=False))
    bad = [text for text in texts.unique() if _BAD.search(known.get(text, text))]
    return np.asarray(texts.isin(bad)).reshape(flags.values.shape) if known or bad else None


def _marked_bad(flags: Flags) -> np.ndarray | None:
    """Read CF's `flag_meanings`, with `flag_values`, `flag_masks` or both."""
    if flags.values.dtype.kind in "OU":
        return _spelt_bad(flags)
    meanings = listed_in(flags.attrs, "flag_meanings")
    values, masks = (flags.attrs.get(f"flag_{key}") for key in ("values", "masks"))
    if not meanings or (values is None and masks is None) or flags.values.dtype.kind not in "iuf":
        return None

    def numbers(listed: Any) -> list[int]:
        return [
            *map(int, re.findall(r"-?\d+", listed) if isinstance(listed, str) else np.ravel(listed))
        ]

    bits = [-1] * len(meanings) if masks is None else numbers(masks)
    codes = bits if values is None else numbers(values)
    if not len(bits) == len(codes) == len(meanings):
        return None
    whole = mapped(np.nan_to_num, flags.values).astype(np.int64)
    bad = np.zeros_like(whole, bool)
    for meaning, mask, code in zip(meanings, bits, codes, strict=True):
        if _BAD.search(meaning):
            bad = bad | ((whole & mask) == code)
    return np.asarray(bad) & ~np.isnan(flags.values) if isinstance(bad, np.ndarray) else bad


def bad_marks(label: str, flags: Flags, good: str | None) -> np.ndarray | None:
    """Mark the `flags` that are not among the `good` or, without any, mean bad."""
    if good == "none":
        return None
    bad = ~_is_among(flags.values, good.replace(" ", "").split(",")) if good else _marked_bad(flags)
    if bad is None:
        _log.warning(
            "%r seems to flag quality, and does not say which flags are bad. To keep only some, "
            "give --good-flags, as in --good-flags=1,2.", label,
        )  # fmt: skip
    return bad


def spread_over(
    bad: np.ndarray | None, flags: Flags, grid: xr.DataArray | None
) -> np.ndarray | None:
    """Spread the marks of `flags` over a grid, which may have more dimensions, in any order."""
    sizes = {} if grid is None else dict(grid.sizes)
    if bad is None or not flags.cells.ndim or flags.cells.dims == (*sizes,):
        return bad
    if not {*flags.cells.dims} <= {*sizes}:
        return None
    return bad[:, flags.cells.set_dims(sizes).values.ravel()]


def without_flagged(
    name: str, values: np.ndarray, marks: Mapping[str, np.ndarray | None]
) -> np.ndarray:
    """Make gaps of the values that any of the flags' `marks` fit."""
    for label, bad in marks.items():
        if bad is not None and (count := int(loaded((bad & ~np.isnan(values)).sum()))):
            _log.warning("%d values of %r are flagged in %r, and are gaps.", count, name, label)
            values = np.where(bad, values.dtype.type(np.nan), values)
    return values
