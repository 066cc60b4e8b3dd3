"""Where a stream stands, and how new rows move it.

The filter is kept as it was after the last closed row, beside the rows that are still open. Each
update runs it through those again, so a late row counts just as if it had been on time.
"""

import logging
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from cgkn.api import operations
from cgkn.api.checks import note_set_aside
from cgkn.api.observations import Observations
from cgkn.api.results import Result
from cgkn.api.streams.rows import Rows
from cgkn.errors import CGKNError
from cgkn.inference.assimilation import Assimilation
from cgkn.inference.estimate import Estimate
from cgkn.io.times.axis import LONGEST_GAP, REMEMBERED_TIMES, grid_rows
from cgkn.io.times.leaps import AGREEING, FAR_ROWS, Leaps, Verdict, judge
from cgkn.models.fitted import Fitted

_log = logging.getLogger("cgkn")


class Position(NamedTuple):
    """Rows are numbered from the newest, whose time is the last of the `past`.

    `arrays` hold the filter after the row `closed`, if any row is. The later `rows` are open, or
    wait after a leap. A row may come up to `late` steps behind the newest.
    """

    late: int = 0
    quality_control: bool | None = None
    arrays: Mapping[str, np.ndarray] = {}
    closed: int | None = None
    rows: Rows | None = None
    past: Observations | None = None

    def first_open(self, rows: Rows) -> int:
        return int(rows.numbers.min()) if self.closed is None else self.closed + 1


def closed_filter(fitted: Fitted, position: Position) -> Assimilation:
    moving = Assimilation(
        operations.filtering(fitted),
        limits=operations.sensor_limits(fitted, position.quality_control),
    )
    if position.arrays:
        moving.restore(position.arrays)
    return moving


def newest_filter(fitted: Fitted, position: Position) -> Assimilation:
    moving, rows, past = closed_filter(fitted, position), position.rows, position.past
    if rows is not None and past is not None:
        step = operations.step_of(fitted, past.counted)
        span = range(position.first_open(rows), 1)
        _filter(fitted, moving, rows.on_axis(fitted, past, step, span))
    return moving


def _filter(
    fitted: Fitted, moving: Assimilation, rows: Observations, progress: bool = False
) -> Estimate:
    estimate = moving.update(rows.given, progress=progress, measured=rows.measured(fitted))
    if estimate.diverged_at is not None:
        raise CGKNError(f"The filter diverged on these rows. {operations.DIVERGENCE_ADVICE}")
    return estimate


def _without_strays(rows: Rows, kept: np.ndarray) -> Rows:
    if not kept.all():
        _log.warning(
            "%d row(s), such as that at %s, lie far from the rows around them, and are left out.",
            (~kept).sum(), rows.times[~kept][-1],
        )  # fmt: skip
    return rows.where(kept)


def _in_time(position: Position, new: Rows, leaps: Leaps) -> Rows:
    """Those within the window, and any from before a leap that is still in doubt."""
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
    """A result without rows."""
    none = np.empty((0, fitted.schema.given))
    past = position.past or Observations(none, pd.Index([], float), "", True)
    rows = Observations(none, past.times[:0], past.time_units, past.counted)
    moving = closed_filter(fitted, position)
    estimate = moving.update(none)
    return Result(
        fitted, estimate, rows.times, rows.time_units, rows, moving.limits is not None, past.axis
    )


def _in_their_form(
    shown: Observations, new: Observations, arrived: Rows, rows: Rows, first: int
) -> Observations:
    """Let the checks of the readings that have just `arrived` go back in the form of those."""
    if new.form is None:
        return shown
    places = rows.places_in(arrived)
    gridded = {
        name: (like, arrived.numbers[own] - first, cells)
        for name, (like, own, cells) in new.form.gridded.items()
    }
    order = np.append(new.form.order, -1)[places]
    return shown._replace(form=new.form._replace(order=order, gridded=gridded))


def _filtered(
    fitted: Fitted,
    position: Position,
    closing: Observations,
    still_open: Observations,
    progress: bool,
) -> tuple[dict[str, np.ndarray], Estimate]:
    """The filter after the rows that are now `closing`, and the estimate of all the rows."""
    moving = closed_filter(fitted, position)
    first_part = _filter(fitted, moving, closing, progress)
    arrays = moving.to_arrays()
    return arrays, Estimate.joined([first_part, _filter(fitted, moving, still_open)])


def _news(rows: Rows, changed: np.ndarray, last: int) -> np.ndarray:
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
    return earlier[earlier < shown[0]].append(shown)[-REMEMBERED_TIMES:]


def advance(
    fitted: Fitted, position: Position, new: Observations, progress: bool
) -> tuple[Position, Result]:
    """Take rows in the order of their arrival. The result begins at the first that is news."""
    past = position.past or new._replace(times=new.times[[len(new.times) // 2]])
    if past.counted != new.counted:
        raise CGKNError(
            f"The time {new.times[0]} is of another kind than the last, {past.times[-1]}."
        )
    step, m = operations.step_of(fitted, past.counted), fitted.model.observed
    leaps = Leaps.at(step, position.late)
    arrived = Rows.of(new, grid_rows(new.times, past.times, step)[0], m)
    taken = _in_time(position, _without_strays(arrived, judge(arrived.numbers, leaps).kept), leaps)
    rows = position.rows or arrived.where(np.zeros(len(arrived.numbers), bool))
    rows, changed = rows.revised(taken)
    if not len(changed):
        return position, nothing_new(fitted, position)
    rows, (_, last, sure) = _settled(position, rows, leaps)
    if not len(news := _news(rows, changed, last)):
        return position._replace(rows=rows), nothing_new(fitted, position)

    start, first = position.first_open(rows), int(news.min())
    _refuse_long_gaps(rows, start, last)
    first_open = max(start, min(last, sure) - position.late)
    spans = range(start, first_open), range(first_open, last + 1), range(first, last + 1)
    closing, still_open, shown = (rows.on_axis(fitted, past, step, span) for span in spans)
    arrays, estimate = _filtered(fitted, position, closing, still_open, progress)

    readings_before = rows.where(rows.numbers < first).count(m)
    estimate = estimate.at(slice(first - start, None), slice(readings_before, None))
    note_set_aside([estimate])
    shown = _in_their_form(shown, new, arrived, rows.where(np.isin(rows.numbers, spans[2])), first)
    times = _newest_times(position, shown.times)
    moved = position._replace(
        arrays=arrays,
        closed=None if position.closed is None and first_open == start else first_open - 1 - last,
        rows=rows.where(rows.numbers >= first_open).counted_from(last),
        past=Observations(np.empty(0), times, new.time_units, new.counted, axis=new.axis),
    )
    controlled = operations.sensor_limits(fitted, position.quality_control) is not None
    return moved, Result(fitted, estimate, shown.times, new.time_units, shown, controlled, new.axis)
