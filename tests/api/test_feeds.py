"""Rows that arrive as they do in life."""

import os
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, hourly_sensors

import cgkn
from cgkn.api.streams.state import locked
from cgkn.cli import main

JOB = ["assimilate", "model", "feed.csv", "--state", "state", "-o", "out.nc"]


def fitted(data, **settings):
    return cgkn.fit(data, ["a", "b"], "h", **{"method": "anchored"} | TOY | settings)


@pytest.fixture(scope="module")
def hourly():
    return fitted(hourly_sensors(600))


@pytest.fixture(scope="module")
def closed_loop():
    return fitted(hourly_sensors(600), method="closed_loop")


@pytest.fixture
def seen():
    return hourly_sensors(200, seed=1)[["a", "b"]]


@pytest.fixture
def folder(hourly, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hourly.save("model")


def latest(parts):
    """The last word on each time."""
    parts = [part for part in parts if part.sizes["time"]]
    return xr.concat(parts, "time").drop_duplicates("time", keep="last").sortby("time")


def assert_batch(parts, whole, times=None):
    streamed = latest(parts)
    streamed = streamed if times is None else streamed.sel(time=times)
    xr.testing.assert_allclose(streamed, whole.sel(time=streamed["time"]), rtol=1e-5, atol=1e-5)


def mishaps(seen, late, rng):
    """Deliveries of one row each, and the rows that must count. None of that asks the stream."""
    rows = np.flatnonzero(rng.random(len(seen)) > 0.1)
    rows = rows[(rows < 60) | (rows > 60 + rng.integers(40))]
    delays = np.where(rng.random(len(rows)) < 0.2, rng.integers(1, 9, len(rows)), 0) * (rows > 9)
    counted, deliveries, newest = seen * np.nan, [], -1
    for row in rows[np.argsort(rows + delays, kind="stable")]:
        line, luck = seen.iloc[[row]], rng.random()
        if 60 <= newest < 110 and row < newest - late:
            continue  # From before the outage, it would speak against the rows after it.
        if luck < 0.05:
            line = line[["b"]]
        elif luck < 0.1:
            line = line.assign(b=np.nan)
        elif luck < 0.13:
            line = line + [8, 0]
        if row >= newest - late:
            counted.update(line)
        newest = max(newest, row)
        deliveries += [line.astype(object).fillna("ERR")] * rng.integers(1, 3)
        if row == newest and 10 < row < 40 and rng.random() < 0.1:
            deliveries.append(seen.iloc[[row]].shift(freq=rng.choice(["365D", "-365D", "31D"])))
    return deliveries, counted[counted.first_valid_index() : counted.last_valid_index()]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", ["hourly", "closed_loop"])
def test_after_any_mishaps_a_stream_equals_the_batch(request, seen, tmp_path, name, seed):
    model, rng = request.getfixturevalue(name), np.random.default_rng(seed)
    deliveries, counted = mishaps(seen[:130], late := int(rng.integers(6)), rng)
    stream, parts = model.stream(late=late), []
    for delivery in deliveries:
        parts.append(stream.update(delivery))
        if rng.random() < 0.1:
            stream.save(tmp_path / "state")
            stream = model.stream(tmp_path / "state")
    assert_batch(parts, model.assimilate(counted), counted.dropna(how="all").index)
    xr.testing.assert_allclose(stream.forecast(3), model.forecast(counted, 3), rtol=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_a_file_that_grows_by_bytes_loses_no_good_row(hourly, seen, folder, seed):
    rng = np.random.default_rng(seed)
    lines = seen[:80].to_csv().splitlines(keepends=True)
    lines[20] = lines[20].replace("2001", "2002")
    lines[30] = lines[30][:22] + "\n"
    lines[40] = lines[40][:25] + lines[41]
    lines[50] = lines[50].replace("-01-", "-51-")
    lines[60] = lines[60][:30] + "\0" * 9
    text, parts = "".join(lines), []
    for size in [0, 5, 9, *np.sort(rng.integers(10, len(text), 25)), len(text), len(text)]:
        Path("feed.csv").write_text(text[:size])
        assert main(JOB) == 0
        parts.append(xr.load_dataset("out.nc"))
    good = seen[:80].drop(seen.index[[19, 29, 39, 49, 59]])
    assert_batch(parts, hourly.assimilate(good), good.index)


def test_late_readings_in_a_growing_long_table_count_once(seen):
    model = cgkn.fit(hourly_sensors(600), **TOY)
    table = seen[:40].reset_index().melt("time").sample(frac=0.7, random_state=0)
    arrival = table["time"] + pd.to_timedelta(np.random.default_rng(0).integers(4, size=56), "h")
    table, stream = table.iloc[arrival.argsort()], model.stream(late="3h")
    parts = [stream.update(table[:count], error=0.1) for count in range(1, 57, 5)]
    whole = model.assimilate(table, error=0.1)
    assert_batch(
        [part.drop_dims("reading", errors="ignore") for part in parts], whole.drop_dims("reading")
    )
    fresh = parts[-1]["innovation"].dropna("reading")
    assert len(fresh) >= 5
    xr.testing.assert_allclose(fresh, whole["innovation"].sel(reading=fresh["reading"]))


def test_rows_after_a_real_outage_of_a_year_wait_and_then_all_count(hourly, seen):
    stream = hourly.stream()
    after = seen[20:24].shift(freq="365D")
    parts = [stream.update(seen[:20]), *(stream.update(after.iloc[row]) for row in range(4))]
    assert [part.sizes["time"] for part in parts] == [20, 0, 0, 3, 1]
    assert_batch(parts, hourly.assimilate(pd.concat([seen[:20], after])))


@pytest.mark.parametrize("shift", ["1D", "365D", "36500D"])
@pytest.mark.parametrize("row", [0, 20])
def test_a_wrong_time_does_not_shut_out_the_right_rows(hourly, seen, shift, row):
    stream = hourly.stream()
    stream.update(seen[:row])
    stream.update(seen.iloc[[row]].shift(freq=shift))
    parts = [stream.update(seen.iloc[later]) for later in range(row + 1, 50)]
    assert latest(parts).sizes["time"] == 49 - row
    assert_batch(parts, hourly.assimilate(seen[:50].drop(seen.index[row])))


def test_a_clock_that_was_not_yet_set_does_not_block_a_new_stream(hourly, seen):
    unset = seen[:1].set_axis(pd.to_datetime(["1970-01-01"]))
    assert_batch([hourly.stream().update(pd.concat([unset, seen]))], hourly.assimilate(seen))


def test_a_row_may_be_a_series_or_a_dictionary(hourly, seen):
    stream = hourly.stream()
    forms = seen.iloc[0], seen.reset_index().iloc[1], seen.reset_index().iloc[2].to_dict()
    parts = [stream.update(row) for row in (*forms, seen.iloc[3].to_dict())]
    xr.testing.assert_allclose(latest(parts), hourly.assimilate(seen[:4]))


def test_words_and_absent_columns_are_gaps_with_a_note(hourly, seen, caplog):
    stream = hourly.stream()
    spoilt = seen[:9].astype(object).assign(b=["a", "b", "c", "d", "e", "f", np.inf, 0.5, 0.25])
    parts = [stream.update(spoilt), stream.update(seen[9:10][["a"]])]
    assert latest(parts)["gap"].values.tolist() == [1] * 7 + [0, 0, 1]
    np.testing.assert_array_equal(latest(parts)["a"], seen["a"][:10])
    assert "7 cell(s)" in caplog.text
    assert "have no 'b'" in caplog.text


def test_a_pressure_may_fall_through_999(seen):
    data = hourly_sensors(600)
    model = fitted(data.assign(a=1017 + 3 * data["a"]))
    falling = seen[:10].assign(a=[1010, 1007, 1004, 1002, 1001, 1000, 999, 997, -999, 993.0])
    stream = model.stream()
    parts = [stream.update(falling.iloc[row]) for row in range(10)]
    assert_batch(parts, model.assimilate(falling))
    assert np.flatnonzero(latest(parts)["gap"]).tolist() == [8]


@pytest.mark.parametrize(("first", "step"), [(149_500, 1), (1_766_973_800, 60)])
def test_whole_numbers_never_turn_into_dates(first, step):
    data = hourly_sensors(612).set_axis(pd.Index(first + step * np.arange(612), name="time"))
    stream = fitted(data.iloc[:600]).stream()
    times = [stream.update(data.iloc[[row]])["time"].item() for row in range(595, 612)]
    assert times == data.index[595:].tolist()


def _with_a_clock_column(data):
    return data.set_axis([data.index.date, data.index.hour * 100]).rename_axis(["date", "Uhr"])


SPELLINGS = {
    "day first": (lambda d: d.to_csv(date_format="%d/%m/%Y %H:%M"), {}),
    "decimal comma": (lambda d: d.round(3).to_csv(sep=";", decimal=","), {"decimal": ","}),
    "own code": (lambda d: d.assign(b=d.b.mask(d.index.hour == 1, -2)).to_csv(), {"missing": -2}),
    "own name": (
        lambda d: d.rename_axis("Zeit").to_csv(date_format="%Hh%d-%m-%Y"),
        {"time": "Zeit", "date_format": "%Hh%d-%m-%Y"},
    ),
    "clock column": (lambda d: _with_a_clock_column(d).to_csv(), {"time": "date,Uhr"}),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_one_row_is_read_as_the_training_file_was(tmp_path, name):
    (spell, options), data, path = SPELLINGS[name], hourly_sensors(800), tmp_path / "rows.csv"
    path.write_text(spell(data))
    fitted(whole := cgkn.read(path, **options)).save(tmp_path / "model")
    path.write_text(spell(data[769:770]))
    result = cgkn.load(tmp_path / "model").stream().update(path)
    assert result["time"].values == data.index[769]
    assert result["a"].item() == whole["a"][769]
    assert result["gap"].item() == (name == "own code")


def test_of_two_jobs_from_one_state_the_slower_is_refused(hourly, seen, folder):
    start = hourly.stream()
    start.update(seen[:20])
    start.save("state")
    first, second = hourly.stream("state"), hourly.stream("state")
    first.update(seen[20:40])
    second.update(seen[20:21])
    first.save("state")
    with pytest.raises(cgkn.CGKNError, match="Another job has changed"):
        second.save("state")
    assert hourly.stream("state").time == first.time


def test_a_job_waits_for_another_and_takes_only_what_is_still_new(hourly, seen, folder):
    seen[:30].to_csv("feed.csv")
    job = threading.Thread(target=main, args=[JOB])
    with locked("state"):
        job.start()
        job.join(0.5)
        other = hourly.stream()
        other.update(seen[:25])
        other.save("state")
    job.join()
    assert xr.load_dataset("out.nc").sizes["time"] == 5


def test_saving_through_a_link_keeps_it_and_the_permissions(hourly, seen, folder):
    stream = hourly.stream()
    stream.save("target")
    os.chmod("target", 0o640)
    os.symlink("target", "link")
    stream.update(seen)
    stream.save("link")
    assert hourly.stream("target").time == stream.time
    assert os.stat("target").st_mode & 0o777 == 0o640


@pytest.mark.parametrize("late", [-1, 0.5, "soon", "-3h"])
def test_a_bad_window_is_refused(hourly, late):
    with pytest.raises(cgkn.CGKNError, match="late must be"):
        hourly.stream(late=late)
