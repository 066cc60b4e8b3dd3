"""A wrong time stamp and the end of an outage both leap ahead, and are told apart here.

Only the rows that follow can tell: they go on either from the leap, or from before it.
"""

from typing import NamedTuple

import numpy as np

from cgkn.io.times.axis import YEAR, TimeStep

# So many rows on one side settle which to follow, and after so many in a row there is no way back.
AGREEING, FINAL = 3, 12
# A leap is a skip of more than some rows: few enough to catch a wrong day, month or year.
FEWEST_SKIPPED, MOST_SKIPPED = 12, 20
FAR_ROWS = 1000


class Leaps(NamedTuple):
    """A skip beyond `near` rows may be undone. After one of `far` rows, the next rows wait."""

    near: float
    far: float

    @classmethod
    def at(cls, step: TimeStep, late: int) -> "Leaps":
        year = YEAR / step.seconds if step.seconds else np.inf
        near = max(late, float(np.clip(year, FEWEST_SKIPPED, MOST_SKIPPED)))
        return cls(near, max(near, min(0.9 * year, FAR_ROWS)))


class Verdict(NamedTuple):
    """Some rows are `kept`. Those up to `usable` are filtered, and those up to `sure` stay."""

    kept: np.ndarray
    usable: int
    sure: int


def _longest_run(flags: np.ndarray) -> int:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max())


def arrival_order(rows: np.ndarray) -> np.ndarray:
    """Give the distinct rows of a table's lines as they came. A table that goes through them again
    and again, as for one ship after another, does not say when they came, and is sorted."""
    stretches = rows[np.diff(rows, prepend=rows[0] - 1) != 0]
    distinct, firsts, counts = np.unique(stretches, return_index=True, return_counts=True)
    return distinct if (counts > 1).sum() >= AGREEING else stretches[np.sort(firsts)]


def judge(arrivals: np.ndarray, leaps: Leaps) -> Verdict:
    """`arrivals` are distinct row numbers, in the order in which they came."""
    kept = np.ones(len(arrivals), bool)
    usable = sure = int(arrivals.max())
    ordered = np.sort(arrivals)
    for first in ordered[1:][np.diff(ordered) > 1][::-1]:
        rows = arrivals[kept]
        ahead = rows >= first
        if _longest_run(ahead) >= FINAL:
            break
        places = np.flatnonzero(ahead)
        before = int(rows[: places[0]].max(initial=ordered[0]))
        if first - before <= leaps.near:
            continue
        earlier, later = np.split(rows, [places[-1] + 1])
        against = (later > earlier[earlier < first].max(initial=ordered[0] - 1)).sum()
        if against or (first - before >= leaps.far and len(places) < AGREEING):
            usable = int(rows[~ahead].max())
        if against >= AGREEING:
            kept &= arrivals < first
        sure = usable if against >= AGREEING else before
    return Verdict(kept, usable, sure)
