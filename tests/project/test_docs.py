"""The manual's examples run, its links lead somewhere, and its numbers are the snapshot's."""

import json
import pkgutil
import re
import shlex
import shutil
from functools import partial

import numpy as np
import pytest
from examples import TOY
from quoted import PAGES, ROOT, refreshed

import cgkn
from cgkn.cli import main

TESTED_APART = ("README.md", "tutorial.md", "laboratory.md", "real-fields.md")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_examples(page):
    """Run the Python blocks and the cgkn commands in order. Return the variables they leave."""
    variables = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.S):
        if language == "python":
            exec(code, variables)
        for command in re.findall(r"^cgkn (.*)", code.replace("\\\n", ""), re.M):
            assert main(shlex.split(command, comments=True)) == 0, command
    return variables


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_quoted_blocks_are_current(page):
    assert page.read_text() == refreshed(page), "Run: python tests/quoted.py"


@each_page
def test_links_and_named_functions_exist(page):
    text = page.read_text()
    for file, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not heading or heading in anchors(target), (file, heading)
    for name in re.findall(r"`(cgkn(?:\.\w+)+)`", text):
        assert pkgutil.resolve_name(name)


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name not in TESTED_APART],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ran = len(run_examples(page)) + len(list(tmp_path.iterdir()))
    assert bool(ran) == bool(re.search(r"```python|```sh\n(.+\n)*?cgkn ", page.read_text()))


def test_the_readmes_example_runs_with_a_short_training(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cgkn, "fit", partial(cgkn.fit, **TOY))
    errors = run_examples(ROOT / "README.md")["scores"]["da"]
    assert errors["cgkn"] < errors["climatology"] / 2
    assert (tmp_path / "waves.png").exists()


@pytest.mark.slow
def test_the_networks_clearly_beat_the_linear_models_in_the_readme(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    errors = run_examples(ROOT / "README.md")["scores"]["da"]
    assert errors["cgkn"] < errors[["linear", "ridge"]].min() / 5


def test_the_tutorial_meets_its_target_and_quotes_it(external, tmp_path, monkeypatch):
    for name in ("ersst5.nino.mth.91-20.ascii", "heat_content_index.txt"):
        shutil.copy(external(f"observations/{name}"), tmp_path)
    monkeypatch.chdir(tmp_path)
    page = ROOT / "docs/tutorial.md"
    variables = run_examples(page)
    assert variables["nrmse"] <= 0.39
    assert f"**{variables['nrmse']:.3f}**" in page.read_text()
    assert np.isfinite(variables["outlook"]["130E-80W_std"]).all()
    assert {"heat_content.png", "outlook.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_cloud_example_fills_the_real_field(external, tmp_path, monkeypatch):
    shutil.copy(external("observations/era5_uk_t2m.nc"), tmp_path)
    monkeypatch.chdir(tmp_path)
    found = run_examples(ROOT / "docs/real-fields.md")
    squares, hidden = (found["filled"]["t2m"] - found["test"]) ** 2, found["cloudy"].isnull()
    assert squares.where(hidden).mean() < 0.56**2
    assert squares.where(~hidden).mean() < 0.08**2
    assert (found["towns"]["t2m_std"] > 0).all()


def test_the_one_page_cgkn_learns_and_its_filter_is_the_librarys():
    variables = {}
    for cell in json.loads((ROOT / "docs/cgkn_on_one_page.ipynb").read_text())["cells"]:
        assert not cell.get("outputs")
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), variables)
    assert variables["da_error"] < 0.9
    assert variables["difference"] < 1e-3 * variables["mu"].std()
