"""A disk cache for Numba that many jobs and machines can share.

Numba numbers its files through an index that it updates without a lock, so two jobs can give
one number to different code. It also notices an edit only in the file that defines a function.
Here a file's name is a digest of all that decides its content, so there is no index to race on.

Numba also ignores a folder that it cannot write to. Here all of its folders are read, so a cache
that was warmed in a container or a shared install serves every user.
"""

import hashlib
import inspect
import os
import pickle
import uuid
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import CacheImpl, CompileResultCacheImpl, FunctionCache
from numba.core.serialize import dumps

CHECKSUM_BYTES = hashlib.sha256().digest_size
# Numba's folders in its own order: in NUMBA_CACHE_DIR, beside the source, and in the user's cache.
_STATED, _BESIDE_SOURCE, _OF_USER = CacheImpl._locator_classes[:3]


def _short_digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@cache
def _source_digest(own_file: str) -> str:
    """Kernels are compiled into their callers, so every kernel file counts."""
    files = [Path(own_file), *sorted(Path(__file__).parent.glob("*.py"))]
    return _short_digest(b"".join(file.read_bytes() for file in files))


class _Files:
    """One function's compiled forms. Each file is a checksum and then a pickle."""

    def __init__(self, folders: Sequence[Path], function: str, source: str) -> None:
        self.folders = folders
        self.function = function
        self.source = source

    def _name(self, key: Any) -> str:
        """Numba's key holds the argument types and the processor."""
        form = _short_digest(repr((key, numba.__version__)).encode())
        return f"{self.function}.{self.source}.{form}.nbc"

    def load(self, key: Any) -> Any:
        """A file that is absent or damaged gives None, and is compiled and written again."""
        for folder in self.folders:
            with suppress(OSError):
                stored = (folder / self._name(key)).read_bytes()
                checksum, content = stored[:CHECKSUM_BYTES], stored[CHECKSUM_BYTES:]
                if hashlib.sha256(content).digest() == checksum:
                    return pickle.loads(content)
        return None

    def save(self, key: Any, data: Any) -> None:
        """The first folder that takes it gets it. If none does, it is compiled again later."""
        content = dumps(data)
        for folder in self.folders:
            partial = folder / f".{uuid.uuid4().hex}.partial"
            with suppress(OSError):
                try:
                    folder.mkdir(parents=True, exist_ok=True)
                    partial.write_bytes(hashlib.sha256(content).digest() + content)
                    os.replace(partial, folder / self._name(key))
                finally:
                    partial.unlink(missing_ok=True)
                self._remove(folder, keep=self.source)
                return

    def flush(self) -> None:
        for folder in self.folders:
            self._remove(folder, keep=None)

    def _remove(self, folder: Path, keep: str | None) -> None:
        for path in folder.glob(f"{self.function}.*.nbc"):
            if path.name.split(".")[-3] != keep:
                with suppress(OSError):
                    path.unlink()


class _AnyFolder(_BESIDE_SOURCE):  # type: ignore[misc, valid-type]
    def ensure_cache_path(self) -> None:
        """Numba's own refuses a folder that it cannot write to."""


class _Results(CompileResultCacheImpl):
    _locator_classes = [_AnyFolder]


class SharedCache(FunctionCache):
    """Raises RuntimeError if the function has no source file."""

    _impl_class = _Results

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        module = function.__module__.rpartition(".")[2]
        python = self._impl.filename_base.rpartition(".")[2]
        name = f"{module}.{function.__name__}.{python}"
        source = inspect.getfile(function)
        stated = [_STATED] if os.getenv("NUMBA_CACHE_DIR") else []
        locators: list[Any] = [*stated, _BESIDE_SOURCE, _OF_USER]
        folders = [Path(locator(function, source).get_cache_path()) for locator in locators]
        self._cache_file: Any = _Files(folders, name, _source_digest(source))
