"""A position says where a stream stands, and new rows move it.

The belief is kept as it was after the last closed row, beside the rows that are still open. Each
update runs the filter through those again, so a late row counts just as if it had been on time.
"""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.api import operations
from cgkn.api.diagnostics import note_rejected
from cgkn.api.placement import Form, Received, Timeline
from cgkn.api.results import Result
from cgkn.api.streams.rows import Rows
from cgkn.errors import CGKNError
from cgkn.filters.assimilation import Assimilation
from cgkn.filters.estimate import NO_BELIEF, Belief, Estimate
from cgkn.io.times.axis import LONGEST_GAP, REMEMBERED_TIMES, grid_rows
from cgkn.io.times.leaps import AGREEING, FAR_ROWS, Leaps, Verdict, judge
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.table import Observations

_log = logging.getLogger("cgkn")


class Position(NamedTuple):
    """Rows are numbered from the newest, whose time is the last of the `past`.

    The `belief` is that after the row `closed`, if any row is. The later `rows` are open, or
    wait after a leap. A row may come up to `late` steps behind the newest. Their operators
    number the `functions`.
    """

    late: int = 0
    quality_control: bool | None = None
    belief: Belief = NO_BELIEF
    closed: int | None = None
    rows: Rows | None = None
    past: Timeline | None = None
    functions: tuple[Function, ...] = ()

    def first_open(self, rows: Rows) -> int:
        if self.closed is not None:
            return self.closed + 1
        numbered = rows.observations._replace(steps=rows.numbers[rows.observations.steps])
        return int(min([rows.numbers.min(), *[numbered.earliest_step] * bool(len(numbered.steps))]))

    def with_functions(self, functions: Sequence[Function]) -> "Position":
        """A name that is known keeps its number."""
        by_name = {function.name: function for function in (*self.functions, *functions)}
        return self._replace(functions=tuple(by_name.values()))

    def assimilation(self, fitted: Fitted) -> Assimilation:
        return operations.assimilation_of(fitted, self.quality_control, self.functions)


def _filter(
    assimilation: Assimilation, observations: Observations, belief: Belief, progress: bool = False
) -> tuple[Estimate, Belief]:
    estimate, after = assimilation.filter(observations, belief, progress)
    if estimate.diverged_at is not None:
        raise CGKNError(f"The filter diverged on these rows. {operations.DIVERGENCE_ADVICE}")
    return estimate, after


def newest_belief(fitted: Fitted, position: Position) -> Belief:
    rows, past = position.rows, position.past
    if rows is None or past is None:
        return position.belief
    step, span = operations.step_of(fitted, past.counted), range(position.first_open(rows), 1)
    assimilation = position.assimilation(fitted)
    return _filter(assimilation, rows.on_axis(fitted, past, step, span)[0], position.belief)[1]


def _without_strays(rows: Rows, kept: np.ndarray) -> Rows:
    if not kept.all():
        _log.warning(
            "%d row(s), such as that at %s, lie far from the rows around them, and are left out.",
            (~kept).sum(), rows.times[~kept][-1],
        )  # fmt: skip
    return rows.where(kept)


def _in_time(position: Position, new: Rows, leaps: Leaps) -> Rows:
    """Keep the rows within the window, and any from before a leap that is still in doubt."""
    if position.past is None:
        return new
    young = position.rows is not None and len(position.rows.numbers) < AGREEING
    closed = (-np.inf if young else 0) if position.closed is None else position.closed
    in_window = new.numbers >= -position.late
    before_leap = (new.numbers > closed) & (new.numbers < -leaps.near)
    taken = (in_window & (position.closed is None or new.numbers > closed)) | before_leap
    if not taken.all():
        _log.log(
            logging.INFO if taken.any() else logging.WARNING,
            "%d row(s) are left out as seen or too late: the stream is at %s, and late is %d.",
            (~taken).sum(), position.past.times[-1], position.late,
        )  # fmt: skip
    return new.where(taken)


def _within_reach(position: Position, new: Rows) -> tuple[Position, Rows]:
    """Keep rows open for as long as any observation reaches back. One that begins in a closed row
    comes too late for that."""
    observations = new.observations
    if not observations.reach.any():
        return position, new
    ages, numbers = np.ceil(observations.reach), new.numbers[observations.steps]
    too_long = numbers - ages < (-np.inf if position.closed is None else position.closed)
    if (unseen := too_long & (numbers > 0)).any():
        _log.warning(
            "%d observation(s) begin before the rows that are open, and are left out. From now on "
            "%d rows stay open; give late to have that from the start.", unseen.sum(), ages.max(),
        )  # fmt: skip
    position = position._replace(late=max(position.late, int(ages.max())))
    return position, new._replace(observations=observations.without(too_long))


def _settled(position: Position, rows: Rows, leaps: Leaps) -> tuple[Rows, Verdict]:
    """The rows less any with a wrong time, which the very first may have too."""
    if position.closed is not None:
        verdict = judge(np.append(position.closed, rows.numbers), leaps)
        return _without_strays(rows, verdict.kept[1:]), verdict
    ordered = np.sort(rows.numbers)
    few = min(AGREEING - 1, max(0, len(ordered) - AGREEING))
    if len(far := np.flatnonzero(np.diff(ordered)[:few] > max(leaps.far, FAR_ROWS))):
        rows = _without_strays(rows, rows.numbers > ordered[far[-1]])
    verdict = judge(rows.numbers, leaps)
    rows = _without_strays(rows, verdict.kept)
    young = len(rows.numbers) < AGREEING
    return rows, verdict._replace(sure=int(ordered[0])) if young else verdict


def nothing_new(fitted: Fitted, position: Position) -> Result:
    """Give a result without rows."""
    past = position.past or Timeline(pd.Index([], float), "", True)
    none = Observations.of_series(np.empty((0, fitted.schema.given)), fitted.model.observed)
    received = Received(none, past._replace(times=past.times[:0]), Form.of_sensors(fitted.schema))
    assimilation = position.assimilation(fitted)
    estimate = assimilation.filter(none, position.belief)[0]
    return Result(fitted, estimate, received.timeline, received, assimilation.limits is not None)


def _to_show(rows: Rows, changed: np.ndarray, last: int) -> np.ndarray:
    """The numbers of the rows up to the `last` that have `changed`, or have waited until now."""
    waiting = rows.numbers > last
    if waiting.any():
        _log.warning(
            "The time %s leaps ahead, so it waits until further rows go on from it.",
            rows.times[waiting][0],
        )
    return rows.numbers[~waiting & (np.isin(rows.numbers, changed) | (rows.numbers > 0))]


def _refuse_long_gaps(rows: Rows, start: int, last: int) -> None:
    if np.diff(np.sort(rows.numbers[rows.numbers <= last]), prepend=start).max() > LONGEST_GAP:
        raise CGKNError(
            f"The gap before {rows.times.max()} is too long to bridge. Check those times, or start "
            "a new state after the gap (--start)."
        )


def _newest_times(position: Position, shown: pd.Index) -> pd.Index:
    earlier = shown[:0] if position.past is None else position.past.times
    earlier = earlier[earlier < shown[0]]
    return (earlier.append(shown) if len(earlier) else shown)[-REMEMBERED_TIMES:]


def advance(
    fitted: Fitted, position: Position, received: Received, progress: bool
) -> tuple[Position, Result]:
    """Take rows in the order of their arrival. The result begins at the first that has changed."""
    new = received.timeline
    past = position.past or new._replace(times=new.times[[len(new.times) // 2]])
    if past.counted != new.counted:
        raise CGKNError(
            f"The time {new.times[0]} is of another kind than the last, {past.times[-1]}."
        )
    step = operations.step_of(fitted, past.counted)
    leaps = Leaps.at(step, position.late)
    arrived = Rows(grid_rows(new.times, past.times, step)[0], new.times, received.observations)
    taken = _in_time(position, _without_strays(arrived, judge(arrived.numbers, leaps).kept), leaps)
    position, taken = _within_reach(position, taken)
    rows = position.rows or arrived.where(np.zeros(len(arrived.numbers), bool))
    rows, changed = rows.revised(taken)
    if not len(changed):
        return position, nothing_new(fitted, position)
    rows, (_, last, sure) = _settled(position, rows, leaps)
    if not len(to_show := _to_show(rows, changed, last)):
        return position._replace(rows=rows), nothing_new(fitted, position)

    start = position.first_open(rows)
    first = start if position.past is None else int(to_show.min())
    _refuse_long_gaps(rows, start, last)
    first_open = max(start, min(last, sure) - position.late)
    observations, times = rows.on_axis(fitted, past, step, range(start, last + 1))
    observations = observations.with_lives()
    closing = observations.during(slice(first_open - start))
    still_open = observations.during(slice(first_open - start, None))
    assimilation = position.assimilation(fitted)
    first_part, belief = _filter(assimilation, closing, position.belief, progress)
    estimate = Estimate.joined([first_part, _filter(assimilation, still_open, belief)[0]])

    shown = slice(first - start, None)
    estimate = estimate.at(shown, slice(observations.starts()[shown.start], None))
    note_rejected(estimate.innovations)
    timeline, later = new._replace(times=times[shown]), rows.where(rows.numbers >= first_open)
    moved = position._replace(
        belief=belief,
        closed=None if position.closed is None and first_open == start else first_open - 1 - last,
        rows=later._replace(numbers=later.numbers - last),
        past=new._replace(times=_newest_times(position, timeline.times)),
    )
    received = received._replace(observations=observations.during(shown), timeline=timeline)
    return moved, Result(fitted, estimate, timeline, received, assimilation.limits is not None)
