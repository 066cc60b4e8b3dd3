import resource
import signal
import subprocess
import sys
import time

import netCDF4
import pandas as pd
import pytest
import xarray as xr
from examples import TOY

import cgkn
from cgkn.cli import main
from cgkn.io.writing.results import write_result

COMMAND = [sys.executable, "-m", "cgkn"]


@pytest.fixture
def folder(tmp_path, monkeypatch, series, model):
    monkeypatch.chdir(tmp_path)
    series[:300].to_csv("data.csv")
    model.save("model.cgkn")
    return tmp_path


def test_help_loads_no_numerical_library():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cgkn", "--help"], capture_output=True, text=True
    )
    assert "assimilate" in run.stdout
    assert not any(name in run.stderr for name in ("torch", "numpy", "pandas"))


def test_from_simulation_to_forecast(folder, capsys):
    for line in (
        "simulate psbse --samples 600 -o psbse.nc",
        "simulate lorenz96 --samples 5 -o ring.csv",
        "fit psbse.nc --observed x --set steps=3 --set eta=16,16 -o psbse.cgkn",
        "assimilate psbse.cgkn psbse.nc --smooth --plot da.png -o da.nc",
        "forecast psbse.cgkn psbse.nc --steps 4 --members 10 --plot ahead.pdf -o ahead.csv",
        "score psbse.cgkn psbse.nc",
    ):
        assert main(line.split()) == 0
    assert "persistence" in capsys.readouterr().out
    assert pd.read_csv("ring.csv").shape == (5, 41)
    assert xr.load_dataset("da.nc")["z_std"].shape == (600,)
    assert pd.read_csv("ahead.csv")["time"].tolist() == pytest.approx([6, 6.01, 6.02, 6.03])
    assert (folder / "da.png").read_bytes().startswith(b"\x89PNG")
    assert not [*folder.glob("*.checkpoint"), *folder.glob(".*")]


def test_awkward_names_stay_text(folder, series):
    series[:200].set_axis(["=1+1", "m/s", r"$\frac$"], axis=1).to_csv("odd.csv")
    assert main(["fit", "odd.csv", "--observed", "=1+1", "--set", "steps=2", "-o", "odd.cgkn"]) == 0
    for output in ("out.csv", "out.nc"):
        assert main(["assimilate", "odd.cgkn", "odd.csv", "--plot", "odd.svg", "-o", output]) == 0
    assert (folder / "out.csv").read_text().startswith("time,'=1+1,'=1+1_std,m/s,")
    assert xr.load_dataset("out.nc")["m_s"].attrs["long_name"] == "m/s"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("assimilate model.cgkn absent.csv -o out.csv", "absent.csv: No such file"),
        ("assimilate data.csv data.csv -o out.csv", "not a cgkn model"),
        ("assimilate model.cgkn data.csv -o out.xlsx", "must end in .nc or .csv"),
        ("assimilate model.cgkn data.csv -o data.csv", "also an input"),
        ("assimilate model.cgkn data.csv --start 2500 -o out.csv", "select no rows"),
        ("fit data.csv --observed a -o data.csv/out", "cannot be written"),
        ("fit data.csv --observed a --set seed=3 -o out", "no setting called seed"),
        ("fit data.csv --observed a --device cuda:99 -o out", "cuda:99"),
    ],
)
def test_a_refusal_exits_non_zero_and_writes_nothing(folder, capsys, line, cause):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert main(line.split()) == 1
    assert cause in capsys.readouterr().err
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize("output", ["out.csv", "out.nc"])
def test_a_full_disk_leaves_the_old_file(folder, output):
    (folder / output).write_text("old")
    run = subprocess.run(
        [*COMMAND, "simulate", "psbse", "-o", output],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6)),
        capture_output=True,
        text=True,
    )
    assert (run.returncode, (folder / output).read_text()) == (1, "old")
    assert "free disk space" in run.stderr
    assert not list(folder.glob(".*"))


def test_a_killed_fit_resumes_to_the_same_file(folder):
    fit = ["fit", "data.csv", "--observed", "a", "--set", "steps=150", "--set", "patience=0"]
    fit += ["--set", "linear_start=false", "--set", "folds=0", "--device", "cpu", "-o"]
    eager = "import cgkn.cli, cgkn.training.descent.checkpoints as c; c.SECONDS_BETWEEN = 0.1"
    eager += "; cgkn.cli.main()"
    checkpoint, seen = folder / "broken.checkpoint", None
    for kill in (signal.SIGKILL, signal.SIGTERM):
        with subprocess.Popen(
            [sys.executable, "-c", eager, *fit, "broken"], stderr=subprocess.PIPE
        ) as run:
            while run.poll() is None and (
                not checkpoint.exists() or checkpoint.stat().st_mtime == seen
            ):
                time.sleep(0.01)
            run.send_signal(kill)
            log = run.stderr.read()
        assert (run.returncode, b"Resuming" in log) == (-kill, seen is not None)
        assert not (folder / "broken").exists()
        seen = checkpoint.stat().st_mtime
    assert main([*fit, "broken"]) == main([*fit, "whole"]) == 0
    assert (folder / "broken").read_bytes() == (folder / "whole").read_bytes()


def test_names_that_netcdf_forbids_are_changed_and_kept(series, tmp_path):
    names = ["trailing ", "é" * 200, "c"]
    model = cgkn.fit(series[:200].set_axis(names, axis=1), names[:1], **TOY)
    write_result(model.assimilate(series[:5].set_axis(names, axis=1)), tmp_path / "out.nc")
    stored = xr.load_dataset(tmp_path / "out.nc")
    assert {*names} <= {variable.attrs["long_name"] for variable in stored.values()}


def test_our_netcdf_follows_cf(folder):
    assert main(["assimilate", "model.cgkn", "data.csv", "-o", "out.nc"]) == 0
    with netCDF4.Dataset("out.nc") as file:
        assert file.Conventions.startswith("CF-")
        assert (file["time"].standard_name, file["time"].axis) == ("time", "T")
        assert "_FillValue" not in file["time"].ncattrs()
        assert all("long_name" in variable.ncattrs() for variable in file.variables.values())
        assert file["gap"].flag_values.dtype == file["gap"].dtype


def test_inspect_shows_how_a_file_was_understood(folder, capsys):
    rows = ["#YY MM DD hh mm WSPD NOTE", "#yr mo dy hr mn m/s -"]
    rows += [f"2021 05 04 0{hour} 50 {speed} calm" for hour, speed in ((0, 4), (1, 99.0), (3, 5.5))]
    (folder / "buoy.txt").write_text("\n".join(rows))
    assert main(["inspect", "buoy.txt"]) == 0
    words = " ".join(capsys.readouterr().out.split())
    assert "time YY, MM, DD, hh, mm step 1:00:00" in words
    assert "2021-05-04 00:50:00 to 2021-05-04 03:50:00, 4 rows" in words
    assert "WSPD m/s 4 5.5 2 (50.0%)" in words
