"""A digest of the library code that a script or notebook runs.

Snakemake does not see edits to an imported package, so each rule takes this as a parameter.
"""

import ast
import hashlib
import json
from collections.abc import Iterator
from functools import cache
from pathlib import Path

ROOT = Path(__file__).parents[2]


def _source(path: Path) -> str:
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".ipynb":
        return text
    return "\n".join(
        "".join(c["source"]) for c in json.loads(text)["cells"] if c["cell_type"] == "code"
    )


def _imported_names(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (str(node.module), *(f"{node.module}.{alias.name}" for alias in node.names))
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            if isinstance(child, ast.stmt | ast.ExceptHandler):
                yield from _imported_names(child)


@cache
def imported_files(path: Path) -> frozenset[Path]:
    """The library's and the workflow's modules that one file imports, even inside functions."""
    names = _imported_names(ast.parse(_source(path)))
    modules = (
        ROOT.joinpath(folder, *name.split(".")).with_suffix(".py")
        for name in names
        for folder in ("src", "workflow/lib")
    )
    return frozenset(module for module in modules if module.is_file())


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
        digest.update(path.read_bytes() if path.exists() else b"")
    return digest.hexdigest()[:16]
