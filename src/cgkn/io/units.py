"""Values are converted between units by UDUNITS, as the CF conventions ask."""

import logging
import re
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from cgkn.blocks import loaded

# UDUNITS would take C for coulombs, and "degrees Celsius" for an angle times a temperature.
_TEMPERATURE = re.compile(
    r"(?:deg(?:ree)?s?\.?|[°ºo])?[ _]?"
    r"(?:(c)(?:elsius|entigrade)?|(f)(?:ahrenheit)?|(k)(?:elvins?)?)",
    re.IGNORECASE,
)
_SPELLINGS = {"mb": "mbar", "hpa": "hPa", "fraction": "1", "(0 - 1)": "1"}
_SPELLINGS |= {"m/s": "m/s", "ms-1": "m/s", "kn": "knot", "kts": "knot"}
_SPELLINGS |= {"kph": "km/hour", "kmh": "km/hour", "mph": "mile/hour"}
SAMPLE = 10_000
_log = logging.getLogger("cgkn")


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values if self == (1, 0) else values * self.scale + self.offset

    def undone(self, value: float) -> float:
        return (value - self.offset) / self.scale


def _spelt_for_udunits(units: str) -> str:
    if scale := _TEMPERATURE.fullmatch(units.strip()):
        return "deg" + "".join(scale.groups("")).upper()
    return _SPELLINGS.get(units.strip().lower(), units)


@cache
def conversion(have: str, want: str) -> Conversion | None:
    """There is none if either is unknown, or they measure different things."""
    if have == want:
        return Conversion()
    from cf_units import Unit, suppress_errors

    try:
        with suppress_errors():
            old, new = (Unit(_spelt_for_udunits(text)) for text in (have, want))
            zero, one, two = old.convert(np.arange(3.0), new).tolist()
    except ValueError:
        return None
    is_linear = np.isfinite(zero) and np.isclose(two - one, one - zero) and one > zero
    return Conversion(float(f"{one - zero:.12g}"), round(zero, 10)) if is_linear else None


def _median(values: np.ndarray) -> float:
    rows = loaded(values[:: 1 + len(values) // 20]).ravel()
    present = rows[~np.isnan(rows)]
    return float(np.median(present[:: 1 + len(present) // SAMPLE])) if len(present) else np.nan


def conversion_for(
    name: str, values: np.ndarray, have: str, want: str, usual: Sequence[float] | None = None
) -> Conversion:
    """Give the one that suits some values, with a note. An anomaly of temperature takes no offset,
    and a label may be wrong, which only the `usual` range in the wanted units can show."""
    found = conversion(have, want) if have and want else Conversion()
    if found == Conversion():
        return found
    if found is not None and usual is not None:
        (low, high), median = usual, np.array(_median(values))
        choices = found, Conversion(found.scale), Conversion()
        plausible = (one for one in choices if 2 * low - high <= one(median) <= 2 * high - low)
        found = next(plausible, found)
    if found is None or found == Conversion():
        _log.warning("%r is in %s, but was fitted in %s. It is taken as it is.", name, have, want)
        return Conversion()
    _log.warning("%r is converted from %s to %s.", name, have, want)
    return found
