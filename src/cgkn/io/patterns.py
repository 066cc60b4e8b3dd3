"""Patterns of paths. The command line checks its arguments with this, so it imports little."""

import glob
import os
from pathlib import Path
from typing import Any


def matching_paths(source: Any) -> list[Any]:
    """The files that match a pattern such as "sst_*.nc". Any other source stands for itself."""
    if not isinstance(source, str | os.PathLike) or os.path.lexists(source):
        return [source]
    return [*map(Path, sorted(glob.glob(os.fspath(source), recursive=True)))] or [source]
