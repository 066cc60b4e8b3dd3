"""The quick preset, run once in a copy of the checkout whose path has a space, then rerun."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import time
import zipfile
from contextlib import contextmanager

import pandas as pd
import pytest
import xarray as xr
import yaml
from examples import ROOT, linear_series, ocean

from cgkn.replication.comparisons.table import read_comparisons
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.published import EXPERIMENTS, PUBLISHED
from cgkn.replication.reporting.jobs import read_record

# These tests share one run, so they stay in one process.
after_the_run = pytest.mark.xdist_group("workflow")
COPIED = (
    "Snakefile",
    "config",
    "envs",
    "notebooks",
    "profiles",
    "src",
    "workflow",
    "results/reference",
)
FIGURES = ["fig2_1", "fig2_2", *(f"fig3_{i}" for i in range(1, 10))]
FIGURES += [f"losses_{name}" for name in EXPERIMENTS]
MODELS = ["cgkn", "koopnet", "cgreg", "dnn"]


class Checkout:
    def __init__(self, path):
        self.path, self.results = path, path / "results/quick"

    def command(self, *arguments, config=()):
        settings = ["--config", "preset=quick", *config]
        return [sys.executable, "-m", "snakemake", *arguments, "--cores", "2", *settings]

    def run(self, *arguments, config=(), succeeds=True):
        command = self.command(*arguments, config=config)
        done = subprocess.run(command, cwd=self.path, capture_output=True, text=True)
        assert (done.returncode == 0) == succeeds, done.stderr[-4000:]
        return done.stdout + done.stderr

    def planned(self, *arguments, config=()):
        """The rules that a run would start, each with its jobs' first log files."""
        plan, jobs = self.run(*arguments, "--dry-run", config=config), {}
        for rule, log in re.findall(
            r"rule (\w+):\n(?:    .*\n)*?    log: \S*?logs/(\S+)\.log", plan
        ):
            jobs.setdefault(rule, set()).add(log)
        return jobs

    @contextmanager
    def edited(self, name, old="\n", new="\n# An edit.\n"):
        path = self.path / name
        text, before = path.read_text(), path.stat()
        path.write_text(text.replace(old, new, 1))
        yield
        path.write_text(text)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    path = tmp_path_factory.mktemp("workflow") / "a checkout"
    path.mkdir()
    for name in COPIED:
        (shutil.copytree if (ROOT / name).is_dir() else shutil.copy2)(ROOT / name, path / name)
    return Checkout(path)


@pytest.fixture(scope="module")
def built(checkout):
    checkout.run()
    return checkout


@after_the_run
def test_the_quick_preset_builds_everything_and_marks_it(built):
    for name in FIGURES:
        assert (built.results / f"figures/{name}.png").stat().st_size > 20_000
        assert (built.results / f"figures/{name}.pdf").read_bytes().startswith(b"%PDF")
    for name in ("table3_1", "table3_2", "table3_3", "tableA_1"):
        for suffix in ("md", "csv", "tex"):
            assert "quick" in (built.results / f"tables/{name}.{suffix}").read_text().lower()
    scores = read_scores(built.results / "scores.csv").set_index(["experiment", "model", "metric"])
    assert {*PUBLISHED} < {*scores.index}
    assert scores.loc[("psbse_x", "cgkn", "da"), "paper"] == 0.72776
    errors = scores.xs("da", level="metric")
    assert (errors["value"].notna() | errors["note"].str.contains("diverged at t = ")).all()
    data = xr.load_dataset(built.results / "data/enso/test.nc")
    assert list(data) == ["T_W", "T_C", "T_E", "a_p", "H_W", "H_C", "H_E"]
    assert (data["H_E"].units, data.seed, data.c1, data.preset) == ("m", 1, 0.15, "quick")


@after_the_run
def test_the_report_is_one_offline_file(built):
    page = (built.results / "report.html").read_text()
    assert page.count('src="data:image/png') == len(FIGURES)
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    assert "These are not results" in page
    assert "Against the committed run" in page
    assert "dx_2/dt = " in page
    assert "leave out the chance in training" in page
    provenance = json.loads((built.results / "provenance.json").read_text())
    assert [provenance["stages"][rule]["jobs"] for rule in ("train", "regress")] == [15, 5]
    (node,) = provenance["arithmetic"]
    assert "kernel" in node["numpy_blas"]
    assert node["processor"] in page


@after_the_run
def test_a_second_run_does_nothing_even_on_another_device(built):
    assert "Nothing to be done" in built.run(config=["device=cpu"])


@after_the_run
def test_only_a_change_of_content_reruns_a_script_or_a_notebook(built):
    for path in (*built.path.glob("workflow/scripts/*.py"), *built.path.glob("notebooks/*")):
        path.touch()
    assert built.planned() == {}
    with built.edited("workflow/scripts/gather_scores.py"):
        assert "gather_scores" in built.planned()


@after_the_run
def test_editing_a_notebook_or_plotting_code_rebuilds_only_figures(built):
    with built.edited("notebooks/fig3_1.ipynb", "lags = 1500", "lags = 400"):
        assert built.planned() == {"draw": {"notebooks/fig3_1"}, "report": {"report"}}
    with built.edited("src/cgkn/plotting/style.py"):
        assert {*built.planned()} == {"draw", "report"}


@after_the_run
def test_one_experiments_setting_reruns_only_its_models(built):
    jobs = built.planned(config=["experiments={psbse_y: {recipes: {all: {learning_rate: 1e-2}}}}"])
    gathering = {"gather_scores", "judge_claims", "report"}
    assert {*jobs} == {"train", "regress", "evaluate", "tabulate", "draw", *gathering}
    assert jobs["train"] | jobs["regress"] == {f"train/psbse_y/{model}_seed0" for model in MODELS}
    assert jobs["draw"] == {"notebooks/losses_psbse_y"}
    assert jobs["tabulate"] == {"notebooks/tableA_1"}


@pytest.mark.parametrize("name", ["_kernels/kalman.py", "filters/loop.py", "models/koopman.py"])
@after_the_run
def test_editing_filter_or_model_code_retrains_but_does_not_simulate(built, name):
    with built.edited(f"src/cgkn/{name}"):
        jobs = built.planned()
    assert len(jobs["train"] | jobs["regress"]) == 20
    assert not {"simulate", "simulate_enso", "average_enso", "split"} & {*jobs}


@after_the_run
def test_editing_a_system_or_shortening_its_training_set_leaves_the_rest(built):
    with built.edited("src/cgkn/systems/lorenz96.py"):
        logs = set().union(*built.planned().values())
    assert {"simulate/lorenz96", "evaluate/lorenz96/true", "train/lorenz96/dnn_seed0"} <= logs
    assert not [log for log in logs if re.search("psbse|enso|fig3_[126789]", log)]
    jobs = built.planned("table3_1", config=["systems={psbse: {train: 3000}}"])
    assert jobs["split"] == {"split/psbse_train"}
    assert not {"simulate", "evaluate_truth"} & {*jobs}


@after_the_run
def test_an_executed_notebook_runs_again_where_it_lies_with_any_window(
    built, tmp_path, monkeypatch
):
    cells = json.loads((built.results / "notebooks/fig3_4.ipynb").read_text())["cells"]
    imports, parameters, drawing = ("".join(cell["source"]) for cell in cells[1:])
    monkeypatch.chdir(built.results / "notebooks")
    for window, start in (([16, 17], 16), (None, 16), ([20, 21], 20)):
        names = {}
        exec(imports + "\n" + parameters, names)
        exec(drawing, names := names | {"window": window, "output": str(tmp_path / "figure")})
        assert names["forecasts"]["cgkn"].index[0] == pytest.approx(max(start, 16.2))


@after_the_run
def test_snakemakes_own_report_and_archive_hold_the_results_and_the_sources(built, tmp_path):
    built.run("--report", tmp_path / "report.zip")
    shown = {
        name.rpartition("/")[2] for name in zipfile.ZipFile(tmp_path / "report.zip").namelist()
    }
    assert {"table3_1.csv", *(f"{name}.png" for name in FIGURES)} <= shown
    subprocess.run("git init -q && git add src/cgkn/*.py", shell=True, cwd=built.path, check=True)
    built.run("--archive", tmp_path / "run.tar")
    with tarfile.open(tmp_path / "run.tar") as archive:
        assert {"Snakefile", "src/cgkn/recipe.py"} <= {*archive.getnames()}


@after_the_run
def test_a_copy_without_snakemakes_records_reruns_what_its_own_do_not_match(built, tmp_path):
    copy = tmp_path / "results/quick"
    shutil.copytree(built.results, copy)
    there = "--directory", tmp_path
    jobs = built.planned(*there, config=["experiments={psbse_y: {recipes: {dnn: {steps: 3}}}}"])
    assert jobs["train"] == {"train/psbse_y/dnn_seed0"}
    assert built.planned(*there) == {}

    model = copy / "models/enso/cgkn_seed0.cgkn"
    shutil.copy2(model.with_name("koopnet_seed0.cgkn"), model)
    (copy / "models/psbse_x/dnn_seed0.cgkn.json").unlink()
    assert built.planned(*there)["train"] == {"train/enso/cgkn_seed0", "train/psbse_x/dnn_seed0"}


def test_every_rule_with_a_result_checks_its_own_record():
    text = "".join(path.read_text() for path in ROOT.glob("workflow/rules/*.smk"))
    for name, body in re.findall(r"(\w+)(?: with)?:\n((?:    .*\n)*?)    output:", text):
        assert f'record=unless_recorded("{name}")' in body or "**rules.train.input" in body


@after_the_run
def test_a_deleted_figure_comes_back_alone(built):
    figure = built.results / "figures/fig3_7.png"
    before = figure.read_bytes()
    figure.unlink()
    assert re.findall(r"rule (\w+):", built.run("fig3_7")) == ["draw", "fig3_7"]
    assert figure.read_bytes() == before


@after_the_run
def test_a_stored_training_is_taken_only_with_its_own_settings(built, tmp_path):
    models = [f"results/quick/models/psbse_x/{model}_seed0.cgkn" for model in ("cgkn", "dnn")]
    changed = "experiments={psbse_x: {recipes: {dnn: {steps: 3}}}}"
    built.run(*models, "--directory", tmp_path, config=[f"start_from={built.results}", changed])
    copied, trained = (read_record(tmp_path / model) for model in models)
    assert (tmp_path / models[0]).read_bytes() == (built.path / models[0]).read_bytes()
    assert copied["earlier"] == [read_record(built.path / models[0])]
    assert not {"copied", "earlier"} & {*trained}


@after_the_run
@pytest.mark.slow
def test_the_comparisons_leave_out_absent_cases_and_reach_the_report(built):
    cases = ["ks_8", "ks_4_noisy", "ks_moving", "lorenz63_dapper", "basin"]
    cases += ["lorenz96_dapper", "lorenz96_noisy"]
    settings = [
        "external_data=nowhere",
        f"comparisons={{cases: {{{', '.join(f'{c}: {{file: f}}' for c in cases)}}}}}",
    ]
    assert "The case buoy is left out" in built.run("comparisons", "all", config=settings)
    assert "compare_cgkn" not in (built.results / "provenance.json").read_text()
    results = read_comparisons(built.results / "comparisons.csv")
    of_enso = ["cgkn", "ridge", "lstm", "learned_enkf", "true"]
    assert [*results["method"]] == [*of_enso, "cgkn", "interpolation"]
    assert results["da"].between(0, 2).all()
    page = (built.results / "report.html").read_text()
    assert "buoy (observations/ndbc_stdmet_2020.txt)" in page
    assert page.count('src="data:image/png') == len(FIGURES) + 2


def test_the_authors_target_names_the_files_that_it_lacks(checkout, tmp_path):
    arguments = "authors", "--directory", tmp_path
    said = checkout.run(*arguments, config=["external_data=nowhere"], succeeds=False)
    assert "weights are missing: nowhere/published/" in said


def test_a_figure_needs_only_its_own_experiment(checkout, tmp_path):
    jobs = checkout.planned("fig3_8", "--directory", str(tmp_path))
    assert jobs["train"] == {"train/enso/cgkn_seed0"}
    assert "simulate" not in jobs


@after_the_run
@pytest.mark.slow
def test_seeds_fan_out_and_tables_show_the_spread(built):
    built.run("table3_1", config=["seeds=[0,1]"])
    runs = [built.results / f"evaluations/psbse_x/cgkn_seed{seed}.csv" for seed in (0, 1)]
    errors = pd.concat(map(read_scores, runs)).query("metric == 'da'")["value"]
    row = pd.read_csv(built.results / "tables/table3_1.csv").query(
        "model == 'cgkn' & metric == 'da'"
    )
    assert errors.std() > 0
    assert [*row["value"], *row["spread"]] == pytest.approx([errors.mean(), errors.std()])
    shown = f"{errors.median():#.3g} \\[{errors.min():#.3g}–{errors.max():#.3g}]"
    assert shown in (built.results / "tables/table3_1.md").read_text()


@pytest.mark.slow
def test_own_data_in_another_directory_survives_a_kill(checkout, tmp_path):
    series, field = linear_series(400), ocean(400)
    field.assign_coords(time=series.index).to_netcdf(tmp_path / "field.nc")
    series.drop(series.index[318:323]).to_csv(tmp_path / "my data.csv")
    experiment = {"data": ["my data.csv", "field.nc"], "observed": ["a", "b"], "fields": ["temp"]}
    experiment |= {"inputs": "c", "cycles": "year", "method": "closed_loop"}
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump({"experiments": {"mine": experiment}}))
    arguments = [
        "experiment_mine",
        "--directory",
        str(tmp_path),
        "--configfile",
        str(tmp_path / "mine.yaml"),
    ]
    results = tmp_path / "results/quick"
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(
        checkout.command(*arguments), cwd=checkout.path, start_new_session=True, **quiet
    ) as run:
        while run.poll() is None and not list(results.glob("logs/train/mine/*.log")):
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGKILL)
    assert run.returncode == -signal.SIGKILL
    checkout.run(*arguments)
    assert "KoopNet" in (results / "tables/table_mine.md").read_text()
    assert len(list(results.glob("figures/fig_mine_*.png"))) == 3


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("preset=fast", "no preset 'fast'"),
        ("sedes=[1]", "'sedes' was unexpected"),
        ("experiments={enso: {recipes: {cgkn: {stpes: 1}}}}", "Did you mean steps"),
    ],
)
def test_bad_config_stops_before_any_job(checkout, tmp_path, setting, cause):
    assert cause in checkout.run("--directory", str(tmp_path), config=[setting], succeeds=False)
    assert not (tmp_path / "results").exists()


def test_a_long_temporary_folder_does_not_stop_a_notebook(checkout, tmp_path, monkeypatch):
    (tmp_path / ("t" * 100)).mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / ("t" * 100)))
    checkout.run("fig2_1", "--directory", str(tmp_path))
    assert (tmp_path / "results/quick/figures/fig2_1.png").exists()


def test_on_a_cluster_local_jobs_take_a_slot_and_only_networks_the_gpus_partition(
    checkout, tmp_path
):
    profile = ["--profile", str(checkout.path / "workflow/profiles/slurm")]
    arguments = "all", "comparisons", "guards", *profile, "--directory", tmp_path, "--dry-run"
    plan = checkout.run(*arguments, config=["resources={train: {partition: gpus}}"])
    slots = dict(re.findall(r"rule (\w+):\n(?:    .*\n)*?    resources: (.*)", plan))
    assert {rule for rule, text in slots.items() if "local_jobs=1" in text} >= {"draw", "tabulate"}
    assert "local_jobs" not in slots["train"]
    assert {rule for rule, text in slots.items() if "=gpus" in text} == {"train", "compare_cgkn"}


def test_data_come_first_and_then_the_longest_trainings(checkout, tmp_path):
    plan = checkout.run("--dry-run", "--directory", tmp_path, config=["preset=full"])
    jobs = re.findall(r"log: \S*?logs/(\S+)\.log\n(?:    .*\n)*?    priority: (\S+)", plan)
    order = [log for log, _ in sorted(jobs, key=lambda job: -float(job[1]))]
    trainings = [log for log in order if log.startswith("train/")]
    assert order[-len(trainings) :] == trainings != order
    assert trainings[:2] == ["train/lorenz96/cgkn_seed0", "train/enso/cgkn_seed0"]


def test_the_scheduler_wakes_only_when_a_job_ends(checkout, tmp_path):
    targets = [f"results/quick/simulations/{system}.nc" for system in ("psbse", "lorenz96")]
    printed = checkout.run(*targets, "--verbose", "--jobs", "1", "--directory", tmp_path)
    assert printed.count("Resources before job selection") == 2


@pytest.mark.parametrize(
    ("device", "flags", "together"),
    [("cuda", [], 1), ("cuda", ["--resources", "gpu=2"], 2), ("auto", [], 2)],
)
def test_local_trainings_take_turns_only_on_a_gpu(checkout, tmp_path, device, flags, together):
    models = [f"results/quick/models/psbse_x/{model}_seed0.cgkn" for model in ("cgkn", "dnn")]
    losses = [model.replace(".cgkn", "_losses.csv") for model in models]
    data = [f"results/quick/data/psbse/{part}.nc" for part in ("train", "test")]
    for name in ("results/quick/simulations/psbse.nc", *data, *models, *losses):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    only_pretend = "--touch", "--forceall", "--verbose", "--directory", tmp_path
    printed = checkout.run(*models, *only_pretend, *flags, config=[f"device={device}"])
    assert re.findall(r"Execute (\d+) jobs", printed)[2:] == [str(together)] * (2 // together)


def test_lint_misses_only_an_environment_for_each_rule_and_the_other_presets_resolve(checkout):
    lints = re.findall(r"^ +\* (.*):$", checkout.run("--lint", succeeds=False), re.M)
    assert {*lints} == {"Specify a conda environment or container for each rule."}
    assert len(checkout.planned("ablations", "all", config=["preset=full"])["train"]) == 20
    assert len(checkout.planned(config=["preset=paper"])["train"]) == 15
