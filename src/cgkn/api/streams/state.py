"""The file in which a stream waits for its next rows."""

import errno
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from cgkn.api.observations import Observations
from cgkn.api.streams.position import Position, closed_filter
from cgkn.api.streams.rows import Rows
from cgkn.errors import CGKNError
from cgkn.io.readings import Readings
from cgkn.io.times.storage import time_array, time_index
from cgkn.io.writing.archive import Refusal, reading_archive, write_archive
from cgkn.models.fitted import Fitted
from cgkn.models.storage.file import model_digest

FORMAT_VERSION = 2
LONGEST_WAIT = 600
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
StatePath = str | os.PathLike[str]
_OF_READINGS = Readings._fields[:-1]


def _has_locks(folder: Path) -> bool:
    """Some versions of filelock would take a file system without locks for a busy lock."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_LOCKS
    return True


@contextmanager
def locked(path: StatePath) -> Iterator[None]:
    """Keep other jobs from the state. The system ends the lock if this one is killed."""
    target = Path(os.path.realpath(path))
    lock = FileLock(target.with_name(f".{target.name}.lock"), LONGEST_WAIT, is_singleton=True)
    with ExitStack() as stack:
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            if _has_locks(target.parent):
                stack.enter_context(lock)
            else:
                logging.getLogger("cgkn").warning(
                    "The file system of %s has no locks: run one job at a time on it.", path
                )
        except Timeout:
            raise CGKNError(
                f"Another job has held {path} for {LONGEST_WAIT} s. Let it end, and try again."
            ) from None
        except OSError as error:
            raise CGKNError(
                f"Could not write {path} ({error.strerror}). Check the folder."
            ) from None
        yield


def content_of(path: StatePath) -> str | None:
    """A digest of the file, if there is one that can be read."""
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:
        return None


def write_state(path: StatePath, fitted: Fitted, position: Position) -> None:
    header: dict[str, Any] = {"model": model_digest(fitted), "late": position.late}
    header["quality_control"] = position.quality_control
    arrays = dict(position.arrays)
    if (past := position.past) is not None:
        arrays["times"], header["calendar"] = time_array(past.times)
        header |= {
            "time_units": past.time_units,
            "counted": past.counted,
            "closed": position.closed,
        }
    if (rows := position.rows) is not None:
        own = {"numbers": rows.numbers, "given": rows.given, "errors": rows.errors}
        own["times"] = time_array(rows.times)[0]
        if rows.readings is not None:
            own |= {f"readings/{name}": getattr(rows.readings, name) for name in _OF_READINGS}
        arrays |= {f"open/{name}": array for name, array in own.items()}
    write_archive(path, FORMAT_VERSION, header, arrays)


def _open_rows(fitted: Fitted, arrays: Mapping[str, np.ndarray], calendar: Any) -> Rows | None:
    if "open/numbers" not in arrays:
        return None
    schema, readings = fitted.schema, None
    numbers, given, errors = (arrays[f"open/{name}"] for name in ("numbers", "given", "errors"))
    if given.shape != (len(numbers), schema.given) or len(errors) != len(numbers):
        raise ValueError("its rows do not fit the model")
    if not schema.observed:
        spans = tuple(span for _, span in schema.spans(schema.hidden))
        readings = Readings._make([*(arrays[f"open/readings/{n}"] for n in _OF_READINGS), spans])
    return Rows(numbers, time_index(arrays["open/times"], calendar), given, errors, readings)


def read_state(path: StatePath, fitted: Fitted) -> Position:
    """Format 1 had no open rows: its filter is at the newest."""
    remedy = "Restore it, or delete it to start afresh."
    with reading_archive(path, "state", FORMAT_VERSION, remedy) as (header, arrays):
        if header["model"] != model_digest(fitted):
            raise Refusal("This is the state of another model. Name a new state file.")
        own = {k: v for k, v in arrays.items() if k != "times" and not k.startswith("open/")}
        position = Position(int(header.get("late", 0)), header.get("quality_control"), own)
        closed_filter(fitted, position)  # So that a misfit is found now.
        if "times" not in arrays:
            return position
        times = time_index(arrays["times"], header["calendar"])
        return position._replace(
            closed=header.get("closed", 0),
            rows=_open_rows(fitted, arrays, header["calendar"]),
            past=Observations(np.empty(0), times, str(header["time_units"]), header["counted"]),
        )
