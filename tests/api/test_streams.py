"""Rows that arrive one at a time."""

import errno
import fcntl
import shutil

import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import ROOT, TOY

import cgkn
from cgkn.cli import main


def assert_same(parts, whole):
    streamed = xr.concat(parts, "time")
    xr.testing.assert_allclose(streamed, whole.sel(time=streamed["time"]), rtol=1e-6, atol=1e-6)


@pytest.fixture(scope="module")
def gappy(series):
    gappy = series[:260][["a", "b"]].copy()
    gappy.iloc[5, 0] = gappy.iloc[20:22] = gappy.iloc[40:52] = gappy.iloc[54:60] = np.nan
    return gappy


def test_rows_fed_one_at_a_time_give_the_batch_result(model, gappy):
    stream = model.stream()
    assert_same([stream.update(gappy.iloc[[row]]) for row in range(260)], model.assimilate(gappy))
    xr.testing.assert_allclose(stream.forecast(4), model.forecast(gappy, 4), rtol=1e-5)


def test_skipped_times_are_gaps_and_the_state_does_not_grow(model, gappy, tmp_path):
    present, parts, sizes = gappy.dropna(how="all"), [], []
    model.stream().save(tmp_path / "state")
    for first in range(0, len(present), 19):
        stream = model.stream(tmp_path / "state")
        parts.append(stream.update(present[first : first + 19]))
        stream.save(tmp_path / "state")
        sizes.append((tmp_path / "state").stat().st_size)
    assert_same(parts, model.assimilate(gappy))
    assert sizes[-1] <= min(sizes[:5])


def test_a_state_saved_in_a_blackout_goes_on_alike(model, gappy, tmp_path):
    stream = model.stream()
    stream.update(gappy[:47])
    stream.save(tmp_path / "state")
    assert_same([model.stream(tmp_path / "state").update(gappy[47:])], model.assimilate(gappy))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (lambda d: d[10:12].add_prefix("other_"), "needs the column 'a'"),
        (lambda d: d[10:12] + 1e12, "diverged"),
        (lambda d: d[10:12].shift(12, "D"), "no multiple of the step"),
    ],
)
def test_refused_rows_leave_the_state_intact(model, series, rows, cause):
    stream = model.stream(quality_control=False)
    stream.update(series[:10])
    with pytest.raises(cgkn.CGKNError, match=cause):
        stream.update(rows(series))
    assert_same(
        [stream.update(series[10:15])], model.assimilate(series[:15], quality_control=False)
    )


@pytest.mark.parametrize("name", ["ring", "cgreg", "dense"])
def test_models_of_the_first_release_stream(name):
    model = cgkn.load(ROOT / f"tests/stored/{name}_format1.cgkn")
    data = xr.load_dataset(ROOT / f"tests/stored/{name}_results_format1.nc", group="gappy")
    stream = model.stream()
    assert_same([stream.update(data.isel(time=row)) for row in range(50)], model.assimilate(data))


def test_rows_without_times_follow_straight_on(model, series):
    stream = model.stream()
    stream.update(series[:10])
    result = stream.update(series[10:12][["a", "b"]].to_numpy())
    assert_same([result], model.assimilate(series[:12]))


def test_a_state_keeps_a_360_day_calendar(series, tmp_path):
    days = [cftime.Datetime360Day(2000, 1 + day // 30, 1 + day % 30) for day in range(200)]
    data = series[:200].set_axis(pd.Index(days, name="time"))
    model = cgkn.fit(data, "a", cycles="year", **TOY)
    stream = model.stream()
    stream.update(data[:58])
    stream.save(tmp_path / "state")
    assert_same(
        [model.stream(tmp_path / "state").update(data[61:63])],
        model.assimilate(data[:63].drop(days[58:61])),
    )


def test_a_scheduled_job_carries_its_state_and_survives_a_kill(
    model, series, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    series[:20].to_csv("early.csv")
    series[20:21].to_csv("late.csv")
    job = ["assimilate", "model", "--state", "state", "-o", "out.nc"]
    assert main([*job, "early.csv"]) == 0
    before = (tmp_path / "state").read_bytes()

    def killed(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(cgkn.Stream, "save", killed)
        assert main([*job, "late.csv"]) == 130
    assert main([*job, "early.csv"]) == 0
    assert (tmp_path / "state").read_bytes() == before
    assert main([*job, "late.csv"]) == 0
    assert_same([xr.load_dataset("out.nc")], model.assimilate(series[:21]))

    assert main(["forecast", "model", "--state", "state", "--steps", "2", "-o", "ahead.nc"]) == 0
    xr.testing.assert_allclose(xr.load_dataset("ahead.nc"), model.forecast(series[:21], 2))
    shutil.copy(ROOT / "tests/stored/model_format1.cgkn", "model")
    assert main([*job, "late.csv"]) == 1
    (tmp_path / "state").write_bytes(before[:300])
    assert main([*job, "late.csv"]) == 1
    messages = capsys.readouterr().err
    assert "another model" in messages
    assert "damaged" in messages


def test_a_file_system_without_locks_does_not_stop_a_stream(
    model, series, tmp_path, monkeypatch, caplog
):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    stream = model.stream()
    stream.update(series[:5])
    stream.save(tmp_path / "state")
    assert model.stream(tmp_path / "state").time == series.index[4]
    assert "has no locks" in caplog.text
