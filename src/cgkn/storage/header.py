"""A model file's header describes it. Reading that needs neither PyTorch nor the model's class."""

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cgkn.io.description import printable
from cgkn.io.series import listed
from cgkn.io.times.axis import TimeStep
from cgkn.io.writing.archive import HEADER, reading_archive
from cgkn.models.report import Report
from cgkn.storage.legacy.models import MIGRATIONS

FORMAT_VERSION = 4


def is_archive(path: str | os.PathLike[str]) -> bool:
    """Say whether it is one of our own zip files, and not data. A workbook is a zip too."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return HEADER in archive.namelist()


@contextmanager
def reading_model(
    path: str | os.PathLike[str],
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """The header and the arrays, brought to the present format."""
    remedy = "Copy it again, or fit it again."
    with reading_archive(path, "model", FORMAT_VERSION, remedy) as (header, arrays):
        for version in range(header["format_version"], FORMAT_VERSION):
            MIGRATIONS[version](header, arrays)
        yield header, arrays


def describe_model(path: str | os.PathLike[str]) -> str:
    """Give its variables, its time step and its report."""
    with reading_model(path) as (header, _):
        schema = header["schema"]
        roles = [role for role in ("observed", "inputs", "cycles", "hidden") if schema[role]]
        lines = [f"{role:10}{printable(listed(schema[role]))}" for role in roles]
        lines.append(f"{'step':10}{TimeStep(**header['step'])}")
        return "\n".join([*lines, "", repr(Report.restored(header["report"]))])
