"""Progress bars that also read well in a log file."""

import sys
from collections.abc import Callable
from typing import Any

from tqdm import tqdm

# Told of each further count of things done.
Advance = Callable[[int], object]


def unwatched(count: int) -> None:
    """No progress is shown."""


def progress_bar(label: str, total: int | None, show: bool, **options: Any) -> tqdm:
    """A bar on standard error. It appears only once the work has taken a second."""
    interval = 0.2 if sys.stderr.isatty() else 10
    return tqdm(desc=label, total=total, disable=not show, mininterval=interval, delay=1, **options)
