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

from cgkn.api.placement import Timeline
from cgkn.api.streams.position import Position
from cgkn.api.streams.rows import Rows
from cgkn.calibration.outputs import Outputs
from cgkn.errors import CGKNError
from cgkn.filters.assimilation import Assimilation
from cgkn.filters.estimate import Belief
from cgkn.io.times.storage import time_array, time_index
from cgkn.io.writing.archive import Refusal, reading_archive, write_archive
from cgkn.models.fitted import Fitted
from cgkn.observations.functions import Function
from cgkn.observations.table import Observations
from cgkn.storage.legacy.states import MIGRATIONS
from cgkn.storage.model_file import model_digest

FORMAT_VERSION = 3
LONGEST_WAIT = 600
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP)
StatePath = str | os.PathLike[str]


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
    header["functions"] = [function.name for function in position.functions]
    mean, covariance, running = position.belief
    arrays = {"mean": mean, "covariance": covariance}
    arrays |= {f"running/{name}": array for name, array in running.items()}
    if (past := position.past) is not None:
        arrays["times"], header["calendar"] = time_array(past.times)
        header |= {"time_units": past.units, "counted": past.counted, "closed": position.closed}
    if (rows := position.rows) is not None:
        own = {"numbers": rows.numbers, "times": time_array(rows.times)[0]}
        arrays |= {f"open/{k}": v for k, v in (own | rows.observations.arrays()).items()}
    write_archive(path, FORMAT_VERSION, header, arrays)


def _open_rows(fitted: Fitted, arrays: Mapping[str, np.ndarray], calendar: Any) -> Rows | None:
    if "open/numbers" not in arrays:
        return None
    model, numbers = fitted.model, arrays["open/numbers"]
    observations = Observations.from_arrays({k.removeprefix("open/"): v for k, v in arrays.items()})
    columns = model.observed or len(Outputs.of(model.spec).columns)
    if not (
        observations.inputs.shape == (len(numbers), model.given - model.observed)
        and len({*map(len, observations[2:-1])}) == len({*map(len, observations.operators)}) == 1
        and np.isin(observations.which, np.arange(len(observations.operators.kinds))).all()
        and np.isin(observations.steps, np.arange(len(numbers))).all()
        and np.isin(observations.operators.columns, np.arange(columns)).all()
    ):
        raise ValueError("its rows do not fit the model")
    return Rows(numbers, time_index(arrays["open/times"], calendar), observations)


def read_state(path: StatePath, fitted: Fitted) -> Position:
    remedy = "Restore it, or delete it to start afresh."
    with reading_archive(path, "state", FORMAT_VERSION, remedy) as (header, arrays):
        for version in range(header["format_version"], FORMAT_VERSION):
            MIGRATIONS[version](header, arrays, fitted)
        if header["model"] != model_digest(fitted):
            raise Refusal("This is the state of another model. Name a new state file.")
        running = {k.partition("/")[2]: v for k, v in arrays.items() if k.startswith("running/")}
        belief = Belief(arrays["mean"], arrays["covariance"], running)
        Assimilation(fitted.model, limits=fitted.limits).check(belief)
        position = Position(int(header["late"]), header["quality_control"], belief)
        position = position.with_functions([*map(Function.lacking, header.get("functions", []))])
        if "times" not in arrays:
            return position
        times = time_index(arrays["times"], header["calendar"])
        return position._replace(
            closed=header["closed"],
            rows=_open_rows(fitted, arrays, header["calendar"]),
            past=Timeline(times, str(header["time_units"]), header["counted"]),
        )
