import json
import re
import sys
from graphlib import TopologicalSorter

from examples import ROOT

sys.path.append(str(ROOT / "workflow/lib"))
from code_hash import imported_files  # noqa: E402

PACKAGE = ROOT / "src/cgkn"
# Each part may import only itself and those before it.
LAYERS = [
    "errors", "__init__", "progress", "constants", "recipe", "devices", "blocks", "_kernels",
    "observations", "io", "systems", "models", "filters", "calibration", "scoring", "storage",
    "training", "plotting", "api", "cli", "replication", "__main__",
]  # fmt: skip


def layer(path):
    return LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))


def test_imports_run_one_way():
    graph = {path: imported_files(path) for path in PACKAGE.rglob("*.py")}
    assert PACKAGE / "_kernels/kalman.py" in graph[PACKAGE / "filters/compiled.py"]
    assert [(a, b) for a, imported in graph.items() for b in imported if layer(b) > layer(a)] == []
    TopologicalSorter(graph).prepare()


def files_with(pattern):
    found = (path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text()))
    return {path.relative_to(PACKAGE).as_posix() for path in found}


def test_only_storage_knows_of_old_formats():
    outside = {name for name in files_with(r"Format\d|formats? [123]\b") if "legacy/" not in name}
    assert outside == {"storage/model_file.py"}


def test_the_library_needs_neither_snakemake_nor_jupyter():
    workflow_tool = re.compile(r"^\s*(import|from) (snakemake|papermill|IPython|jupyter)", re.M)
    assert [path for path in PACKAGE.rglob("*.py") if workflow_tool.search(path.read_text())] == []


def test_notebooks_are_stored_without_outputs():
    cells = [
        c for path in ROOT.glob("notebooks/*.ipynb") for c in json.loads(path.read_text())["cells"]
    ]
    assert cells
    assert not any(cell.get("outputs") for cell in cells)


def test_each_notebook_explains_its_figure_and_every_parameter():
    for path in ROOT.glob("notebooks/*.ipynb"):
        about, _, parameters, _ = (
            "".join(c["source"]) for c in json.loads(path.read_text())["cells"]
        )
        wanted = [f"- `{name}`: " for name in re.findall(r"^(\w+) =", parameters, re.M)]
        assert [
            text for text in ("What it shows", "What to look for", *wanted) if text not in about
        ] == []
