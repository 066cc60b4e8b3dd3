"""The limits that a variable cannot pass: those that are stated, and those that its values show."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cgkn.blocks import varying_sample
from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.io.series import find_columns, listed

Bounds = dict[str, list[float | None]]
# An extreme is a bound if it holds this share of the values, in so many separate spells.
LEAST_SHARE, FEWEST_SPELLS = 0.01, 3
# Values may also crowd up to a round limit without reaching it, as a modelled ice fraction does:
# so large a share of them within that share of their range.
ROUND_LIMITS, CROWD, NEAR = (0.0, 1.0, 100.0), 0.05, 0.01
MOST_CELLS = 500
_log = logging.getLogger("cgkn")


def _pair(name: str, limits: Any) -> list[float | None]:
    try:
        low, high = (None if v is None or np.isinf(v) else float(v) for v in limits or (None, None))
        if not (-np.inf if low is None else low) < (np.inf if high is None else high):
            raise ValueError
    except (TypeError, ValueError):
        raise CGKNError(
            f"The bounds of {name!r} must be a lower and a higher number, either of which may be "
            f"None, not {limits!r}."
        ) from None
    return [low, high]


def _piles_up(values: np.ndarray, extreme: float) -> bool:
    """Judge `values` (T, cells). Rounded values repeat too, but an extreme of those is rarer than
    the next value. Zero needs no such proof."""
    at = values == extreme
    others = values[~at & ~np.isnan(values)]
    if not len(others) or at.sum() < LEAST_SHARE * (at.sum() + len(others)):
        return False
    spells = (
        np.diff(at.any(1), prepend=False).sum() / 2,
        (np.diff(at, axis=0) & at[1:]).sum(0).max(),
    )
    nearest = others[np.abs(others - extreme).argmin()]
    return max(spells) >= FEWEST_SPELLS and (
        extreme == 0 or 2 * at.sum() >= (others == nearest).sum()
    )


def _bound(values: np.ndarray, extreme: float, other: float) -> float | None:
    """The limit at one `extreme` of the values, if they show one."""
    if _piles_up(values, extreme):
        return extreme
    present = values[~np.isnan(values)]
    for limit in ROUND_LIMITS:
        just_beyond = 0 <= (limit - extreme) / (extreme - other) < NEAR / 10
        if just_beyond and np.mean(np.abs(present - limit) < NEAR * abs(extreme - other)) >= CROWD:
            return limit
    return None


def _found(parts: Sequence[np.ndarray], extremes: Sequence[float]) -> list[float | None]:
    """Cells that never vary, such as land, say nothing of it."""
    values = np.vstack(varying_sample(parts, MOST_CELLS))
    low, high = extremes
    return [_bound(values, low, high), _bound(values, high, low)] if values.size else [None, None]


def with_bounds(
    records: Sequence[Record], stated: Any, ranges: Mapping[str, Sequence[float]]
) -> tuple[list[Record], list[str]]:
    """The records with the bounds in their schema, and a note of any that were found.

    `ranges` has each variable's extremes. If `stated` is False, none are looked for.
    """
    schema = records[0].schema
    if stated is False:
        return list(records), []
    if not isinstance(stated or {}, Mapping):
        raise CGKNError("bounds must map names to pairs, as in {'rain': (0, None)}, or be False.")
    bounds: Bounds = {
        name: _pair(pattern, limits)
        for pattern, limits in (stated or {}).items()
        for name in find_columns([pattern], schema.observed + schema.hidden)
    }
    for name, (low, high) in bounds.items():
        least, most = ranges.get(name, (np.nan, np.nan))
        if (low is not None and least < low) or (high is not None and most > high):
            _log.warning("%r runs from %.6g to %.6g, beyond its bounds.", name, least, most)
    words = []
    for name, at in (*schema.spans(schema.observed), *schema.spans(schema.hidden, schema.given)):
        if name not in bounds and name in ranges:
            bounds[name] = _found([record.values[:, at] for record in records], ranges[name])
            sides = zip(("≥", "≤"), bounds[name], strict=True)
            words += [f"{name} {sign} {limit:.6g}" for sign, limit in sides if limit is not None]
    schema = replace(schema, bounds={k: v for k, v in bounds.items() if v != [None, None]})
    notes = [f"Values pile up at an extreme, so estimates keep to {listed(words)}."] * bool(words)
    return [replace(record, schema=schema) for record in records], notes
