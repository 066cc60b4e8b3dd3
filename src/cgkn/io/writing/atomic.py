"""A file is written so that it appears whole or not at all."""

import errno
import glob
import os
import stat
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cgkn.errors import CGKNError

ABANDONED_SECONDS = 86_400


def _take_over_permissions(path: Path, before: os.stat_result) -> None:
    for owner in (-1, before.st_uid):
        with suppress(OSError, AttributeError):  # Not everyone may, and Windows cannot.
            os.chown(path, owner, before.st_gid)
    with suppress(PermissionError):  # Some file systems have no permissions.
        path.chmod(stat.S_IMODE(before.st_mode))


def _force_to_disk(descriptor: int) -> None:
    """On macOS, fsync leaves the data in the drive's own cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # Not every file system can do more than fsync.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def _sync_folder(folder: Path) -> None:
    """Until this is done, a power cut can lose the name of a file that is itself on the disk."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
    except PermissionError:  # Windows opens no folders, and a drop box may not be read.
        return
    try:
        _force_to_disk(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise
    finally:
        os.close(descriptor)


def _remove_abandoned(target: Path) -> None:
    """A job that was killed leaves its partial file. One that is still being written is recent."""
    with suppress(OSError):
        for partial in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.partial"):
            if time.time() - partial.stat().st_mtime > ABANDONED_SECONDS:
                partial.unlink()


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden name beside `path` to write to, and move it into place on success.

    As when a file is simply overwritten, a link stays a link, and the file keeps its permissions.
    """
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        new_folders = [folder for folder in target.parents if not folder.exists()]
        target.parent.mkdir(parents=True, exist_ok=True)
        _remove_abandoned(target)
        before = target.stat() if target.is_file() else None
        if before is not None:
            partial.touch(mode=0o600)
        yield partial
        with partial.open("rb+") as file:
            _force_to_disk(file.fileno())
        if before is not None:
            _take_over_permissions(partial, before)
        partial.replace(target)
        for entry in (target, *new_folders):
            _sync_folder(entry.parent)
    except (OSError, RuntimeError) as error:  # NetCDF and PyTorch report a full disk as the latter.
        reason = getattr(error, "strerror", None) or error
        raise CGKNError(
            f"Could not write {path} ({reason}). Check the folder and the free disk space."
        ) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with writing(path) as partial:
        partial.write_text(text, encoding="utf-8")
