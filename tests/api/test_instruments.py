"""Instruments that do not read one cell at one step, as a user gives them."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from examples import TOY
from scipy.signal import lfilter

import cgkn
from cgkn.cli import main
from cgkn.io.grids.footprints import footprints
from cgkn.io.grids.interpolation import Extent
from cgkn.io.times.axis import TimeStep
from cgkn.io.times.placing import rows_and_offsets

pytestmark = pytest.mark.xdist_group("instruments")
QUIET, X, FINE = {"progress": False}, np.arange(12.0), 10


def winds(rows, seed):
    """Give u and v every six minutes. Each is a few waves with red amplitudes."""
    rng, memory = np.random.default_rng(seed), 0.85 ** (1 / FINE)
    amounts = lfilter(
        [(1 - memory**2) ** 0.5], [1, -memory], rng.standard_normal((2, 3, rows * FINE))
    )
    waves = np.array([np.ones(12), np.sin(X * np.pi / 6), np.cos(X * np.pi / 6)])
    u, v = amounts.transpose(0, 2, 1) @ waves
    times = pd.date_range("2001", periods=rows * FINE, freq="6min")
    return xr.Dataset(
        {"u": (("time", "x"), 4 + u), "v": (("time", "x"), 30 + 5 * v)}, {"time": times, "x": X}
    )


def hourly(data):
    return data.isel(time=slice(None, None, FINE))


@pytest.fixture(
    scope="module",
    params=["closed_loop", "multiscale", pytest.param("local", marks=pytest.mark.slow)],
)
def any_model(request):
    settings = {"local": {"steps": 150, "periodic": ["x"]}}.get(request.param, {})
    return cgkn.fit(
        hourly(winds(900, 0)), fields=["u", "v"], method=request.param, **TOY | settings
    )


@pytest.fixture(scope="module")
def model():
    return cgkn.fit(hourly(winds(900, 0)), fields=["u", "v"], method="closed_loop", **TOY)


@pytest.fixture(scope="module")
def truth():
    return winds(160, 1)


def lines(field, error=0.05):
    table = field.to_dataframe().dropna().reset_index()
    table[field.name] += np.random.default_rng(0).normal(0, error, len(table))
    return table


def skill(estimate, truth, name="u"):
    """Give the RMS error and the coverage."""
    error = estimate[name] - truth[name]
    return float(np.sqrt((error**2).mean())), float(
        (abs(error) < 2 * estimate[f"{name}_std"]).mean()
    )


def test_means_over_time_beat_taking_them_for_instants(any_model, truth):
    means = lines(hourly(truth)["u"][:, ::4].rolling(time=6).mean()[5::6])
    options = {"error": 0.05, "smooth": True, "quality_control": False} | QUIET
    right = any_model.assimilate(means.assign(duration="6h"), **options)
    wrong = any_model.assimilate(means, **options)
    assert right["time"][0] == truth["time"][0]
    assert skill(right, truth)[0] < 0.85 * skill(wrong, truth)[0]


def test_means_over_areas_beat_taking_them_for_points(any_model, truth):
    means = lines(hourly(truth)["u"].rolling(x=5, center=True).mean().sel(x=[2, 6, 9]))
    right = any_model.assimilate(means.assign(radius=2), error=0.05, **QUIET)
    wrong = any_model.assimilate(means, error=0.05, **QUIET)
    assert skill(right, truth)[0] < 0.8 * skill(wrong, truth)[0]


def test_a_speed_tells_what_its_components_do_not(any_model, truth):
    truth = hourly(truth)[["u", "v"]].isel(time=slice(50))
    speeds = lines(np.hypot(10 * truth["u"], truth["v"]).rename("speed")[:, ::3], 0.2)
    known, error = lines(truth["v"][:, ::3]), {"speed": 0.2, "v": 0.05}
    operators = {"speed": lambda u, v: np.hypot(10 * u, v)}
    found = any_model.assimilate([known, speeds], error=error, operators=operators, **QUIET)
    without = any_model.assimilate(known, error=0.05, **QUIET)
    assert skill(found, truth)[0] < 0.3 * skill(without, truth)[0]
    assert skill(found, truth)[1] > 0.85


def test_readings_between_steps_keep_the_band_honest(model, truth):
    rng = np.random.default_rng(0)
    table = lines(truth["u"].where(rng.random(truth["u"].shape) < 0.03))
    right = model.assimilate(table, error=0.05, smooth=True, **QUIET)
    wrong = model.assimilate(
        table.assign(time=table["time"].dt.round("h")), error=0.05, smooth=True, **QUIET
    )
    assert 0.9 < skill(right, truth)[1] < 0.995
    assert skill(right, truth)[0] < skill(wrong, truth)[0]
    assert 0.88 < skill(model.assimilate(table, error=0.05, **QUIET), truth)[1] < 0.995


@pytest.mark.parametrize(
    "function",
    [
        np.hypot,
        torch.hypot,
        lambda v, u: torch.sqrt(u**2 + v**2),
        lambda fields: (fields["u"] ** 2 + fields.v**2) ** 0.5,
    ],
)
def test_an_operator_may_be_written_in_any_usual_way(model, truth, function):
    speed = np.hypot(truth["u"], truth["v"]).rename("speed")[: 5 * FINE : FINE, ::3]
    options = {"error": 0.1} | QUIET
    wanted = model.assimilate(
        lines(speed, 0), operators={"speed": lambda u, v: np.hypot(u, v)}, **options
    )
    found = model.assimilate(speed, operators={"speed": function}, **options)
    np.testing.assert_allclose(found["v"], wanted["v"], atol=1e-6)
    np.testing.assert_allclose(
        found["speed_innovation"].values.ravel(), wanted["innovation"], atol=1e-6
    )


def test_a_stream_gives_what_the_whole_record_does(any_model, truth, tmp_path):
    truth = truth.isel(time=slice(14 * FINE))
    means = lines(hourly(truth)["u"][:, ::4].rolling(time=4).mean()[3::2]).assign(duration="4h")
    squares = lines(truth["v"][4 * FINE + 3 :: 13, ::5].rename("square") ** 2)
    table, operators = pd.concat([means, squares]), {"square": lambda v: v**2}
    error = {"u": 0.05, "square": 5.0}
    whole = any_model.assimilate(table, error=error, operators=operators, **QUIET)
    stream = any_model.stream(operators=operators)
    for _, part in table.groupby(table["time"].dt.ceil("h")):
        found = stream.update(part, error=error)
        np.testing.assert_allclose(
            found["u"][-1], whole["u"].sel(time=found["time"][-1]), atol=1e-3
        )
        stream.save(tmp_path / "state")
        stream = any_model.stream(tmp_path / "state", operators=operators)
    assert np.isfinite(stream.forecast(2, keep_members=True)["u"]).all()
    with pytest.raises(cgkn.CGKNError, match="give that function again"):
        any_model.stream(tmp_path / "state").forecast(1)


def test_a_stream_says_when_a_mean_reaches_into_closed_rows(model, truth, caplog):
    stream, points = model.stream(), lines(hourly(truth)["u"][:12, :1])
    stream.update(points[:10], error=0.05)
    stream.update(points[10:11].assign(duration="6h"), error=0.05)
    assert "begin before the rows that are open" in caplog.text


def test_a_footprint_on_the_globe_is_a_disc_in_km_weighted_by_area():
    lat, lon = np.arange(40.0, 81, 2), np.arange(0.0, 360, 4)
    grid = xr.DataArray(np.arange(21 * 90).reshape(21, 90), {"lat": lat, "lon": lon})
    cells, weights = footprints(
        grid, {"lat": np.array([61.0]), "lon": np.array([-1.0])}, np.array([900.0]), Extent()
    )
    a, b = np.radians(lat)[:, None], np.radians(61)
    km = 6371 * np.arccos(
        np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(np.radians(lon + 1))
    )
    wanted = np.cos(a) * (km <= 900)
    found = np.bincount(cells[0], weights[0], grid.size)
    np.testing.assert_allclose(found, wanted.ravel() / wanted.sum(), atol=1e-4)


@pytest.mark.parametrize(
    ("known", "step", "time", "row"),
    [
        ("2001-01-01", ("second", 86400), "2001-01-03 23:00", 2),
        ("2001-01-01 12:00", ("second", 86400), "2001-01-03 01:00", 2),
        ("2001-01-01", ("month", 12), "2003-10-01", 2),
        ("2001-12-31", ("month", 12), "2003-02-01", 2),
        ("2001-01-16", ("month", 1), "2001-03-01", 2),
        ("2001-01-01", ("second", 3600), "2001-01-01 01:10", 2),
        ("2001-01-01", ("second", 3600), "2001-01-01 02:01", 2),
    ],
)
def test_a_reading_belongs_to_its_period_or_to_the_next_instant(known, step, time, row):
    times, known = pd.DatetimeIndex([time]), pd.DatetimeIndex([known])
    assert rows_and_offsets(times, known, TimeStep(*step))[0] == row


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"radius": -1}, {}, "radius must be"),
        ({"duration": "a while"}, {}, "duration cannot be read"),
        ({"duration": "-1h"}, {}, "duration must be"),
        ({"speed": 1.0}, {"operators": {"speed": np.hypot}}, "need an error"),
        ({}, {"operators": {"speed": lambda w: w + 1 / 0}}, "cannot be used"),
        ({}, {"operators": {"u": np.hypot}}, "no field's"),
        (
            {"s": 1.0},
            {"operators": {"s": lambda u: np.where(u > 4, 1, np.inf)}, "error": 1},
            "not finite",
        ),
    ],
)
def test_a_faulty_instrument_is_refused(model, truth, changes, options, message):
    with pytest.raises(cgkn.CGKNError, match=message):
        model.assimilate(lines(hourly(truth)["u"][:2]).assign(**changes), **options)


def test_an_image_beside_a_table_counts(model, truth):
    image, table = hourly(truth)["v"][:9], lines(hourly(truth)["u"][:9], 0)
    both = model.assimilate([image, table], error=0.1, **QUIET)
    wanted = model.assimilate(hourly(truth).isel(time=slice(9)), error=0.1, **QUIET)
    np.testing.assert_allclose(both["v"], wanted["v"], atol=1e-6)


def test_unused_data_get_a_note(model, truth, series, caplog):
    model.assimilate(lines(hourly(truth)["u"][:2]).assign(salt=35.0), error=0.1)
    assert "does not use salt" in caplog.text
    anchored = cgkn.fit(series[:300], "a", "c", method="anchored", **TOY)
    caplog.clear()
    anchored.assimilate(series[["a"]])
    assert "does not use" not in caplog.text
    anchored.assimilate(series)
    assert "does not use b, c" in caplog.text


def test_fit_takes_ships_reports_on_a_named_grid(truth, tmp_path):
    record, rng = winds(500, 0)["u"], np.random.default_rng(0)
    ships = lines(record.where(rng.random(record.shape) < 0.06))
    ships["x"] += rng.uniform(-0.2, 0.2, len(ships))
    ships.to_csv(tmp_path / "ships.csv", index=False)
    line = f"fit {tmp_path}/ships.csv --field u --grid x=0:11:1 --step 1h --method multiscale"
    assert main([*line.split(), "-o", str(tmp_path / "model")]) == 0
    found = cgkn.load(tmp_path / "model").assimilate(lines(hourly(truth)["u"][:, ::4]), error=0.05)
    assert skill(found, truth)[0] < 0.3 * truth["u"].std()

    table = pd.DataFrame({"time": [0.9, 1.2, 3.1], "x": [0.2, -0.1, 0.8], "u": [1.0, 2.0, 5.0]})
    gridded = cgkn.read(table, fields="u", grid={"x": [0, 1]}, step=1)
    np.testing.assert_array_equal(gridded["u"], [[1.5, np.nan], [np.nan, np.nan], [np.nan, 5]])


def test_fit_takes_jittered_clocks_and_its_model_does_too(truth):
    steady = hourly(winds(300, 0)).isel(x=0, drop=True).to_dataframe()
    jitter = pd.to_timedelta(np.random.default_rng(0).uniform(-20, 20, len(steady)), "min")
    jittered = steady.set_axis(steady.index + jitter)
    with pytest.raises(cgkn.CGKNError, match="give fit a step"):
        cgkn.fit(jittered, "u")
    model = cgkn.fit(jittered, "u", step="1h", method="anchored", **TOY)
    xr.testing.assert_allclose(model.assimilate(jittered[["u"]]), model.assimilate(steady[["u"]]))
