"""A disk cache for Numba that many jobs and machines can share.

Numba numbers its files through an index that it updates without a lock, so two jobs can give
one number to different code. It also notices an edit only in the file that defines a function.
Here a file's name is a digest of all that decides its content, so there is no index to race on.
"""

import hashlib
import inspect
import os
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

CHECKSUM_BYTES = hashlib.sha256().digest_size


def _short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _source_digest(own_file: str) -> str:
    """Kernels are compiled into their callers, so every kernel file counts."""
    files = [Path(own_file), *sorted(Path(__file__).parent.glob("*.py"))]
    return _short_digest(b"".join(file.read_bytes() for file in files))


class _Files:
    """One function's compiled forms. Each file is a checksum and then a pickle."""

    def __init__(self, folder: str, function: str, source: str) -> None:
        self.folder = Path(folder)
        self.function = function
        self.source = source

    def _path(self, key: Any) -> Path:
        """Numba's key holds the argument types and the processor."""
        form = _short_digest(repr((key, numba.__version__)).encode())
        return self.folder / f"{self.function}.{self.source}.{form}.nbc"

    def load(self, key: Any) -> Any:
        """None if the file is absent or damaged, so that it is compiled and written again."""
        try:
            stored = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
        return pickle.loads(content) if hashlib.sha256(content).digest() == checksum else None

    def save(self, key: Any, data: Any) -> None:
        content = dumps(data)
        partial = self.folder / f".{uuid.uuid4().hex}.partial"
        with suppress(OSError):  # A full disk only means compiling again next time.
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                os.replace(partial, self._path(key))
            finally:
                partial.unlink(missing_ok=True)
            self._remove(keep=self.source)

    def flush(self) -> None:
        self._remove(keep=None)

    def _remove(self, keep: str | None) -> None:
        for path in self.folder.glob(f"{self.function}.*.nbc"):
            if path.name.split(".")[-3] != keep:
                path.unlink(missing_ok=True)


class SharedCache(FunctionCache):
    """Raises RuntimeError if there is no folder to write to."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        python = self._impl.filename_base.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{python}"
        source = inspect.getfile(function)
        self._cache_file: Any = _Files(self.cache_path, name, _source_digest(source))
