"""Some numbers stand for missing values, and are found here."""

import logging
import re

import numpy as np
import pandas as pd

from cgkn.blocks import fold, mapped, summed
from cgkn.errors import CGKNError

_NINES = re.compile(r"-?9{2,}(\.9+)?|-?9\.99+|-?3276[78]|-?99+0{1,2}|-8{3,}|-7{4,}")
HUGE, EXTREMES, SAMPLED = 1e20, 3, 2**16
# A value this near to a column, as a share of itself, may well be real: 999 hPa beside 1010.
NEAR = 0.05
_log = logging.getLogger("cgkn")


def _is_usual_code(value: float) -> bool:
    return abs(value) >= HUGE or any(_NINES.fullmatch(f"{value:.{n}g}") for n in (7, 12))


def _usual_codes(values: np.ndarray) -> list[float]:
    """No code has many decimals, which rules out most values at once."""
    values = values.astype(float)
    short = np.abs(values - values.round(4)) <= 1e-6 * np.abs(values)
    return [v for v in values[short & (np.abs(values) > 9)].tolist() if _is_usual_code(v)]


def named_codes(missing: str | None) -> tuple[list[float], list[str]]:
    """The numbers and the words of the option `missing`."""
    numbers, words = [], []
    for item in filter(None, (item.strip() for item in (missing or "").split(","))):
        number = pd.to_numeric(item, errors="coerce")
        if np.isfinite(number):
            numbers.append(float(number))
        else:
            words.append(item)
    return numbers, words


def without(values: np.ndarray, codes: list[float]) -> np.ndarray:
    """`values` with NaN for the codes. It is a copy only if there are any."""

    def masked(block: np.ndarray) -> np.ndarray:
        for code in codes:
            low, high = sorted([code * (1 - 1e-7), code * (1 + 1e-7)])
            if (found := (block >= low) & (block <= high)).any():
                block = np.where(found, block.dtype.type(np.nan), block)
        return block

    return mapped(masked, values) if codes else values


def without_usual(values: np.ndarray, missing: str | None, low: float, high: float) -> np.ndarray:
    """Mask the named codes in a coordinate or an error, and the usual ones beyond its limits."""
    numbers, words = named_codes(missing)
    beyond = [] if "none" in words else pd.unique(values[(values < low) | (values > high)])
    return without(values, [*numbers, *_usual_codes(np.array(beyond))])


def _distinct_in(block: np.ndarray) -> np.ndarray:
    """They are in order. Sorting many is slow, so of those it has a sample and all the extremes."""
    values = block.ravel()
    sample = np.unique(values[:: 1 + values.size // SAMPLED])
    sample = sample[~np.isnan(sample)]
    if values.size >= SAMPLED:
        few = len(sample) <= 4 * EXTREMES
        low, high = (np.inf, np.inf) if few else sample[[2 * EXTREMES, -2 * EXTREMES]]
        sample = np.union1d(sample, pd.unique(values[(values < low) | (values > high)]))
    return sample.astype(float)


def _thinned_union(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return _distinct_in(np.append(first, second))


def _judge_code(code: float, rest: np.ndarray, rows: int) -> str:
    """ "code", "doubtful" or "real", for a usual code beside the `rest` of its column's values."""
    if not len(rest):
        return "code" if code < 0 or abs(code) > 900 or rows > 12 else "doubtful, alone"
    if abs(code) >= HUGE and np.abs(rest).max() > abs(code) / 1e6:
        return "real"  # The whole column is that large.
    spread = np.ptp(rest)
    distance = max(rest[0] - code, code - rest[-1])
    if code < 0 <= rest[0] or distance > max(spread, NEAR * abs(code)):
        return "code"
    return "doubtful" if distance > max(spread, 0.2 * abs(code)) / 4 else "real"


def _far_apart(values: np.ndarray) -> list[float]:
    """Find any few extremes that lie further from the rest than the rest are wide."""
    for count in range(1, min(EXTREMES, len(values) // 3) + 1):
        for ends, rest in ((values[:count], values[count:]), (values[-count:], values[:-count])):
            distance = max(rest[0] - ends[-1], ends[0] - rest[-1])
            round_negative = ends[-1] <= -1 and rest[0] >= 0 and ends[-1] % 10 == 0
            # A few values say little about the width of their column.
            widths = 1 + 8 / len(rest) + 100 / len(rest) ** 2
            if len(rest) > 1 and (distance > widths * np.ptp(rest) or round_negative):
                return ends.tolist()
    return []


def mask_codes(name: str, values: np.ndarray, missing: str | None) -> np.ndarray:
    """Replace by NaN the codes in `missing` and, unless it says none, those that stand out."""
    numbers, words = named_codes(missing)
    values = without(values, numbers)
    if "none" in words:
        return values
    distinct = fold(_distinct_in, _thinned_union, [values])
    suspects = [v for v in {*distinct[:EXTREMES], *distinct[-EXTREMES:]} if _is_usual_code(v)]
    rest = distinct[~np.isin(distinct, suspects)]
    found = []
    for code in sorted(suspects):
        verdict = _judge_code(code, rest, len(values))
        if verdict == "code":
            _log.warning(
                "Column %r: %.9g is taken as missing (--missing=none keeps it).", name, code
            )
            found.append(code)
        elif verdict == "doubtful" and not numbers:
            raise CGKNError(
                f"In column {name!r}, {code:.9g} may be a missing-value code or a real value. "
                f"Say which with --missing={code:.9g} or --missing=none."
            )
        elif verdict != "real":
            _note_far_value(name, code)
    for value in _far_apart(rest):
        _note_far_value(name, value)
    return without(values, found)


def _note_far_value(name: str, value: float) -> None:
    _log.warning(
        "Column %r: %.9g stands apart, and is kept. If it marks a gap, give --missing=%.12g.",
        name, value, value,
    )  # fmt: skip


def _count_and_codes(values: np.ndarray) -> tuple[int, list[float]]:
    return len(values), _usual_codes(pd.unique(values))


def mask_by_range(
    name: str, values: np.ndarray, low: float, high: float, missing: str | None
) -> np.ndarray:
    """Mask the codes in data that a model reads. Each value is judged alone, by the training range.

    Any other value further outside than the range is wide gets a warning.
    """
    numbers, words = named_codes(missing)
    values, width = without(values, numbers), high - low

    def outside(block: np.ndarray) -> np.ndarray:
        beyond = (block < low - width / 4) | (block > high + width / 4)
        return block[beyond | ((block < 0) & (low >= 0))]

    def far(block: np.ndarray) -> tuple[int, list[float]]:
        found = block[(block < low - width) | (block > high + width)]
        return len(found), found[:1].tolist()

    count, codes = summed(lambda block: _count_and_codes(outside(block)), [values])
    if not count:
        return values
    for code in [] if "none" in words else dict.fromkeys(codes):
        if code < 0 <= low or max(low - code, code - high) > NEAR * abs(code):
            _log.warning(
                "Column %r: %.9g is taken as missing (--missing=none keeps it).", name, code
            )
            values = without(values, [code])
    count, examples = summed(far, [values])
    if count:
        _log.warning(
            "%r has %d value(s), such as %.6g, far outside its training range of %.6g to %.6g. "
            "Check its units, and give --missing for any code.",
            name, count, examples[0], low, high,
        )  # fmt: skip
    return values
