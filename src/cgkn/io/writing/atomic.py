"""Writing a file so that it appears whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cgkn.errors import CGKNError


@contextmanager
def writing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a hidden name beside `path` to write to, and move it into place on success."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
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
