"""A user's own experiments: the config that describes them, and the manual's examples."""

import re
import shlex
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import yaml
from examples import ROOT, resolved, settings

import cgkn
from cgkn.io.grids.netcdf import write_netcdf
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.datasets import load_record
from cgkn.replication.evaluation.noise import observation_errors, with_observation_noise
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.figures.results import rows_in
from cgkn.replication.paper.latex import latex_table
from cgkn.replication.paper.published import EXPERIMENTS
from cgkn.replication.paper.tables import score_table
from cgkn.replication.paper.truth.evaluate import evaluate_true_sde
from cgkn.systems.datasets import simulate_enso_fields, simulate_sde, true_system

PAGE = (ROOT / "docs/laboratory.md").read_text()
FILES = dict(re.findall(r"```\w+\n# (\w+\.\w+)[^\n]*\n(.*?)```", PAGE, re.S))
COMMANDS = re.findall(
    r"\.yaml: \./replicate (?!experiment_heat)(.*)", PAGE
)  # That needs downloads.
# For each command's file, a result of it and some text that the result must hold.
RESULTS = {
    "strong": ("quick/tables/table_strong.md", "square-root ensemble filter"),
    "sparse": ("quick/tables/table_sparse.md", "CG-Reg"),
    "curve": ("quick/sweeps/curve.csv", "train,80000,cgkn,1,da,"),
    "brief": ("brief/models/psbse_x/dnn_seed0_losses.csv", "training,300,"),
    "linear": ("quick/tables/table3_1.md", "| linear |"),
    "print": ("quick/figures/fig3_7.svg", 'width="468pt"'),
}


@pytest.fixture
def examples(tmp_path, monkeypatch):
    for name, text in FILES.items():
        (tmp_path / name).write_text(text.replace("extends: full", "extends: quick"))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def given(name):
    return yaml.safe_load(FILES[f"{name}.yaml"])


@pytest.mark.slow
@pytest.mark.parametrize("name", RESULTS)
def test_the_manuals_example_runs(examples, name):
    assert len(COMMANDS) == len(RESULTS)
    (command,) = (shlex.split(line) for line in COMMANDS if f"{name}.yaml" in line)
    command += [] if "--config" in command else ["--config", "preset=quick"]
    snakemake = [sys.executable, "-m", "snakemake", "-s", ROOT / "Snakefile", "--cores", "2"]
    done = subprocess.run([*snakemake, *command], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]
    path, text = RESULTS[name]
    assert text in (examples / "results" / path).read_text()


def test_a_regime_inherits_what_it_does_not_set():
    config = resolved(**given("strong"))
    assert settings.regime(config, "strong") == {
        "system": "lorenz96",
        "parameters": {"forcing": 16},
    }
    assert settings.recipe(config, "strong", "cgkn") == settings.recipe(config, "lorenz96", "cgkn")
    assert config["experiments"]["strong"]["observed"] == ["x_*[13579]"]
    assert config["figures"]["fig_strong_da"]["models"][0] == "true"


def test_a_sweep_keeps_the_test_set_and_reuses_the_experiment_that_it_starts_from():
    config = resolved(**given("curve"))
    names = config["sweeps"]["curve"]["experiments"]
    assert names == ["curve-5000", "curve-20000", "psbse_x"]
    systems = [config["experiments"][name]["system"] for name in names]
    assert {tuple(settings.rows(config, name, "test")) for name in systems} == {(80_000, 100_000)}
    assert [settings.rows(config, name, "train")[1] for name in systems] == [5000, 20_000, 80_000]


def test_a_sweeps_value_replaces_a_models_own():
    sweep = {"experiment": "lorenz96", "setting": "dt", "values": [0.03], "models": ["cgkn"]}
    config = resolved(sweeps={"step": sweep})
    assert settings.recipe(config, "step-0p03", "cgkn")["dt"] == 0.03
    assert settings.recipe(config, "lorenz96", "cgkn")["dt"] == 0.05


def test_a_preset_extends_another_or_the_base(examples):
    config = resolved("brief.yaml")
    assert (config["preset"], config["systems"]["psbse"]["train"]) == ("brief", 4000)
    assert settings.recipe(config, "psbse_x", "cgkn")["steps"] == 300
    (examples / "bare.yaml").write_text("seeds: [3]")
    assert resolved("bare.yaml")["resources"]["train"]["minutes"] == 30
    (examples / "loop.yaml").write_text("extends: loop.yaml")
    with pytest.raises(cgkn.CGKNError, match="extends itself"):
        resolved("loop.yaml")


def test_a_users_model_joins_only_its_experiments_and_the_other_examples_resolve(examples):
    config = resolved(**given("linear") | given("print"))
    assert [name for name in EXPERIMENTS if "linear" in settings.learned(config, name)] == [
        "psbse_x"
    ]
    assert "table_sparse" in resolved(**given("sparse"))["tables"]


@pytest.mark.parametrize(
    ("wrong", "right"),
    [
        ("sedes: [1]", "seeds"),
        ("preset: qiuck", "quick"),
        ("systems: {psbse: {trian: 500}}", "train"),
        ("systems: {lorenz69: {train: 500}}", "lorenz96"),
        ("systems: {strong: {system: lorenz69}}", "lorenz96"),
        ("systems: {strong: {system: lorenz96, parameters: {forsing: 1}}}", "forcing"),
        ("systems: {unused: {system: psbse, recipes: {cgkn: {stpes: 1}}}}", "steps"),
        ("systems: {enso: {leads: {cuont: 1}}}", "count"),
        ("experiments: {psbse_xx: {recipes: {}}}", "psbse_x"),
        ("experiments: {enso: {recipes: {kopnet: {}}}}", "koopnet"),
        ("experiments: {a: {system: esno}}", "enso"),
        ("experiments: {a: {data: a.csv, observed: a, read: {delimeter: x}}}", "delimiter"),
        ("own_data: {all: {latnet: 1}}", "latent"),
        ("ablations: {a: {da_wieght: 0}}", "da_weight"),
        ("authors: {enso: {recipe: {sigmaa1: 1}}}", "sigma1"),
        ("comparisons: {cgkn: {stpes: 1}}", "steps"),
        ("comparisons: {cases: {bouy: {}}}", "buoy"),
        ("resources: {trian: {}}", "train"),
        ("figures: {fig3_77: {window: null}}", "fig3_7"),
        ("figures: {fig3_7: {widow: null}}", "window"),
        ("figures: {fig3_7: {models: [kopnet]}}", "koopnet"),
        ("tables: {table3_3: {experiments: [esno]}}", "enso"),
        ("sweeps: {latent: {setting: latnet}}", "latent"),
        ("sweeps: {latent: {setting: parameters.alfa}}", "alpha"),
    ],
)
def test_a_misspelt_name_is_refused_with_the_nearest_right_one(wrong, right):
    with pytest.raises(cgkn.CGKNError, match=f"Did you mean {right}\\?"):
        resolved(**yaml.safe_load(wrong))


@pytest.mark.parametrize("setting", ["latent", "train"])
def test_a_sweeps_values_are_checked(setting):
    with pytest.raises(cgkn.CGKNError, match="many"):
        resolved(sweeps={"latent": {"setting": setting, "values": ["many"]}})


def test_parameters_change_the_equations():
    # Without noise, a weakly forced ring comes to rest at its forcing.
    calm = simulate_sde("lorenz96", 4000, 0, forcing=0.5, sigma=0, size=8)
    np.testing.assert_allclose(calm["x"][-1], np.full(8, 0.5), atol=1e-6)
    assert not simulate_enso_fields(10, 0, burst_noise=0)["a_p"].any()
    with pytest.raises(cgkn.CGKNError, match="blew up"):
        simulate_sde("lorenz96", 500, 0, forcing=1e4)


def test_only_observed_variables_are_noisy_and_the_true_filter_knows_it(tmp_path):
    clean = simulate_sde("lorenz96", 900, 0, size=12).isel(time=slice(400, None))
    noisy = with_observation_noise(clean, 0.5)
    write_netcdf(noisy, tmp_path / "test.nc")
    record = load_record(tmp_path / "test.nc", "x_*[02468]")
    assert (record.observed[0], record.hidden[0], record.hidden[-1]) == ("x_2", "x_3", "x_1")
    errors = record.values - clean["x"].values[:, [int(name[2:]) - 1 for name in record.names]]
    assert errors[:, :6].std() == pytest.approx(0.5, rel=0.05)
    assert not errors[:, 6:].any()
    told = observation_errors(noisy, record.observed)
    system = true_system("lorenz96", {"size": 12})
    scores = evaluate_true_sde(system, record, told, Recipe(warm_up=100), 100, 1).scores
    assert scores["da"].value < 0.12
    assert 0.9 < scores["coverage"].value < 0.99


def test_a_window_is_a_stretch_of_the_data_in_numbers_or_dates():
    numbers, days = pd.Index(0.5 * np.arange(2000)), pd.date_range("2001-01-15", periods=90)
    assert rows_in(numbers, [1, 3]) == slice(2, 7)
    assert rows_in(numbers, None) == slice(1000, 2000)
    assert rows_in(days, ["2001-02", "2001-03-01"]) == slice(17, 46)
    wrong = [(numbers, w) for w in ([990, 1010], [-5, 3], [3, 1], ["2001-01", "2001-02"])]
    for times, window in (*wrong, (days, ["2000-12", "2001-02"]), (days, ["a", "b"])):
        with pytest.raises(cgkn.CGKNError, match="must be a stretch of the data"):
            rows_in(times, window)


def widest_table():
    table = score_table(read_scores(ROOT / "results/reference/scores.csv"), EXPERIMENTS[1:4])
    notes = [*table.notes, r'A "σ₂" of −1 → 5% & \input{x} [y] 雪']
    return latex_table(table.header, table.rows, notes, "Table A.1. Errors.", "tableA_1")


def test_a_latex_table_has_one_number_and_a_label_and_keeps_text_as_text():
    text = widest_table()
    assert "\\caption{Errors.}\n\\label{tab:tableA_1}" in text
    assert r"$\sigma$$_2$” of $-$1 $\to$ 5\% \& \textbackslash{}input\{x\} {[}y] ?" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_widest_table_compiles_within_the_page(tmp_path):
    body = widest_table()
    page = f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}"
    (tmp_path / "page.tex").write_text(page)
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert not re.search("Overfull|too large", log)
