"""A digest of the library code that a script or notebook runs.

Snakemake does not see edits to an imported package, so each rule takes this as a parameter.
"""

import hashlib
import json
import re
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]
# Parsing every module in full would add a second to each start of Snakemake.
IMPORT = re.compile(r"^ *(?:from ([\w.]+) )?import (\([^)]*\)|.*)", re.M)
ONLY_FOR_TYPES = re.compile(r"^if TYPE_CHECKING:\n(?:    .*\n|\n)*", re.M)


def _source(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return text
    return "\n".join(
        "".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"
    )


def _imported_names(source: str) -> Iterator[str]:
    for package, listed in IMPORT.findall(ONLY_FOR_TYPES.sub("", source)):
        names = re.findall(r"[\w.]+", listed)
        yield from [package, *(f"{package}.{name}" for name in names)] if package else names


@cache
def _modules() -> dict[str, Path]:
    return {
        ".".join(path.relative_to(folder).with_suffix("").parts): path
        for folder in (ROOT / "src", ROOT / "workflow/lib")
        for path in folder.rglob("*.py")
    }


@cache
def imported_files(path: Path) -> frozenset[Path]:
    """The library's and the workflow's modules that one file imports, even inside functions."""
    names = _modules().keys() & _imported_names(_source(path))
    return frozenset(_modules()[name] for name in names)


@cache
def _content(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""


@cache
def code_hash(*paths: str, without: frozenset[str] = frozenset()) -> str:
    """Covers the files at `paths`, given from the top of the checkout, and all that they import.

    It leaves out the files named in `without`, which the job imports but does not use.
    """
    pending, seen = [ROOT / path for path in paths], set()
    unused = {ROOT / path for path in without}
    while pending:
        path = pending.pop()
        if path not in seen and path not in unused:
            seen.add(path)
            pending += imported_files(path) if path.suffix in (".py", ".ipynb") else []
    digest = hashlib.sha256()
    for path in sorted(seen):
        digest.update(_content(path))
    return digest.hexdigest()[:16]
