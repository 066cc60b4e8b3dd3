"""Our own zip files: one JSON header and NumPy arrays, with no pickled code."""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from cgkn import __version__
from cgkn.errors import CGKNError
from cgkn.io.writing.atomic import writing

HEADER = "header.json"
# We store entries uncompressed. One that another tool has packed may grow by this factor at most.
LARGEST_INFLATION = 100


class Refusal(CGKNError):
    """A reason to refuse an archive that is not damaged."""


def write_archive(
    path: str | os.PathLike[str],
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
) -> None:
    """ZipInfo's fixed date makes equal contents equal files."""
    stamped = {"format_version": version, "cgkn_version": __version__, **header}
    with writing(path) as partial, zipfile.ZipFile(partial, "w") as archive:
        archive.writestr(zipfile.ZipInfo(HEADER), json.dumps(stamped, indent=1))
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
                np.save(file, array, allow_pickle=False)


def _read_array(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> np.ndarray:
    """The shape that an array claims is checked before any memory is taken for it."""
    with archive.open(entry) as file:
        major = np.lib.format.read_magic(file)[0]
        read_header = getattr(np.lib.format, f"read_array_header_{major}_0")
        shape, _, dtype = read_header(file)
        if math.prod(shape) * dtype.itemsize > entry.file_size:
            raise ValueError(f"{entry.filename} is shorter than its shape")
    with archive.open(entry) as file:
        return np.load(file, allow_pickle=False)


@contextmanager
def reading_archive(
    path: str | os.PathLike[str], kind: str, newest: int, remedy: str
) -> Iterator[tuple[dict[str, Any], dict[str, np.ndarray]]]:
    """Give the header and the arrays. Any error in making sense of them counts as damage."""
    if not os.path.isfile(path):
        raise CGKNError(f"There is no {kind} file {path}. Check the path.")
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            if sum(e.file_size for e in entries) > LARGEST_INFLATION * os.path.getsize(path):
                raise ValueError("it unpacks to far more than its size")
            header = json.loads(archive.read(HEADER))
            if header["format_version"] <= newest:
                stored = [entry for entry in entries if entry.filename.endswith(".npy")]
                yield header, {e.filename[:-4]: _read_array(archive, e) for e in stored}
                return
    except Refusal as error:
        raise CGKNError(f"{path}: {error}") from None
    except Exception as error:  # Damage can surface as nearly any error.
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise CGKNError(
            f"{path} is damaged or is not a cgkn {kind} ({reason}). {remedy}"
        ) from error
    raise CGKNError(
        f"{path} has format version {header['format_version']}, newer than this cgkn reads "
        f"({newest}). Upgrade cgkn."
    )
