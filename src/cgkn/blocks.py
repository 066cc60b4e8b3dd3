"""Passes over values (T, columns) that are too many to copy, a block of rows at a time.

The values are a NumPy array or, if they are larger than memory, a *lazy* dask array. Then dask runs
each pass: in a few threads, or on any cluster that the user has connected to.
"""

import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from cgkn.errors import CGKNError

BLOCK_VALUES = 2**22
# More values than this stay on disk, and a record of them is kept in single precision.
LARGE = 2**25
# Each thread holds a few copies of a block, so the memory of a pass grows with their number.
MOST_THREADS = 2
BLOCKS_A_PASS = 8
Runs = Sequence[np.ndarray]
_Found = TypeVar("_Found")


def column_blocks(rows: int, columns: int) -> list[slice]:
    """Ranges of columns small enough to copy freely."""
    width = max(1, BLOCK_VALUES // max(rows, 1))
    return [slice(first, first + width) for first in range(0, columns, width)]


def block_rows(columns: int) -> int:
    return max(1, 2 * BLOCK_VALUES // max(columns, 1))


def is_large(values: int) -> bool:
    return values > LARGE


def is_lazy(values: object) -> bool:
    return hasattr(values, "compute")


def loaded(values: Any) -> Any:
    """Bring an array into memory, or any other object of dask or xarray."""
    if not is_lazy(values):
        return values
    import dask

    threads = dask.config.get("num_workers", None) or min(MOST_THREADS, os.cpu_count() or 1)
    try:
        with dask.config.set(num_workers=threads):
            return values.compute()
    except (OSError, RuntimeError) as error:
        raise CGKNError(f"The values could not be read ({error}). Fetch them again.") from None


def mapped(function: Callable[[np.ndarray], np.ndarray], values: Any) -> np.ndarray:
    """A function of each value alone, which keeps its type. Lazy values stay lazy."""
    return values.map_blocks(function, meta=values._meta) if is_lazy(values) else function(values)


def rows_at(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Consecutive rows need no copy."""
    consecutive = len(rows) and (np.diff(rows) == 1).all()
    return values[rows[0] : rows[-1] + 1] if consecutive else values[rows]


def _blocks(values: Any) -> Iterator[tuple[slice, Any]]:
    """Give at least one block, each with its rows."""
    if is_lazy(values):
        edges = np.cumsum([0, *values.chunks[0]])
        blocks = values.rechunk({1: -1}).to_delayed().ravel()
        yield from zip((slice(*pair) for pair in pairwise(edges)), blocks, strict=True)
        return
    height = block_rows(values.shape[1])
    for first in range(0, max(len(values), 1), height):
        yield slice(first, first + height), values[first : first + height]


def loaded_blocks(values: np.ndarray) -> Iterator[np.ndarray]:
    """These blocks serve work that must go through the rows in order."""
    return (loaded(block) for _, block in _blocks(values))


def loaded_columns(runs: Runs, height: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Give blocks of whole columns, as many in each as suit an array of that `height`.

    Any of them would cost a whole pass over lazy runs, so many are read at once.
    """
    blocks = column_blocks(height, runs[0].shape[1])
    for first in range(0, len(blocks), BLOCKS_A_PASS):
        own = blocks[first : first + BLOCKS_A_PASS]
        start, stop = own[0].start, min(own[-1].stop, runs[0].shape[1])
        wide = [columns_at(run, np.arange(start, stop)) for run in runs]
        for block in own:
            within = slice(block.start - start, block.stop - start)
            yield block, np.concatenate([run[:, within] for run in wide], dtype=float)


def _in_pairs(parts: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """The order is fixed, so the rounding does not depend on which worker finishes first."""
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return combine(_in_pairs(parts[:half], combine), _in_pairs(parts[half:], combine))


def fold(
    function: Callable[..., _Found],
    combine: Callable[[_Found, _Found], _Found],
    runs: Runs,
    *beside: Runs,
) -> _Found:
    """Combine what the `function` finds in each block of the runs, in their order.

    After a block it gets the same rows of any arrays `beside`, which are in memory. A cluster is
    sent the function with all that it refers to, so that must be small.
    """
    arguments = (
        (block, *(other[rows] for other in others))
        for run, *others in zip(runs, *beside, strict=True)
        for rows, block in _blocks(run)
    )
    if not any(map(is_lazy, runs)):
        return reduce(combine, (function(*own) for own in arguments))
    from dask import delayed

    sent_once = delayed(function, traverse=False)
    parts = [delayed(operator.call)(sent_once, *own) for own in arguments]
    return loaded(_in_pairs(parts, delayed(combine)))


def _added(first: Iterable[Any], second: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(map(operator.add, first, second))


def summed(function: Callable[..., tuple[Any, ...]], runs: Runs, *beside: Runs) -> tuple[Any, ...]:
    """The sum over the blocks of each of the function's results."""
    return fold(function, _added, runs, *beside)


def row_by_row(function: Callable[..., np.ndarray], values: np.ndarray) -> np.ndarray:
    """The function's results for all the blocks, one below the other."""
    return np.concatenate(fold(lambda block: [function(block)], operator.add, [values]))


def columns_at(values: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return row_by_row(lambda block: block.take(columns, 1), values)


def extremes(runs: Runs) -> np.ndarray:
    """Give each column's lowest and highest value (2, columns), or NaN if it has none."""

    def of(block: np.ndarray) -> np.ndarray:
        return np.stack([f.reduce(block, initial=np.nan) for f in (np.fmin, np.fmax)])

    return fold(of, lambda first, second: of(np.vstack([first, second])), runs)


def value_range(runs: Runs) -> tuple[float, float]:
    low, high = extremes(runs)
    return float(np.fmin.reduce(low, initial=np.nan)), float(np.fmax.reduce(high, initial=np.nan))


def varying_sample(runs: Runs, most: int) -> list[np.ndarray]:
    """Take the same even sample of the columns that vary from each run."""
    low, high = extremes(runs)
    varying = np.flatnonzero(high > low)
    return [columns_at(run, varying[:: 1 + len(varying) // most]) for run in runs]
