"""A model without fixed sensors, and its readings in every form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, linear_series, ocean

import cgkn
from cgkn.cli import main
from cgkn.io.datasets import grid_of
from cgkn.io.grids.interpolation import stencils
from cgkn.systems.toys import driven_pendulum

QUIET = {"device": "cpu", "progress": False}
DATA = ocean(700).transpose("time", ...)
TEST = DATA.isel(time=slice(600, None))


@pytest.fixture(scope="module")
def model():
    return cgkn.fit(DATA.isel(time=slice(600)), fields=["temp"], **QUIET)


@pytest.fixture(scope="module")
def seen():
    """A twentieth of the cells, with noise of 0.2. Some rows have none."""
    rng = np.random.default_rng(1)
    noisy = TEST + 0.2 * rng.standard_normal(TEST["temp"].shape)
    mask = rng.random(TEST["temp"].shape) < 0.05
    mask[[0, -1], 2, 3], mask[40:43] = True, False
    return noisy.where(xr.DataArray(mask, dims=TEST["temp"].dims))


@pytest.fixture(scope="module")
def table(seen):
    lines = seen.to_dataframe().dropna().reset_index()
    return lines.sample(frac=1, random_state=0).reset_index(drop=True)


def rms(difference):
    return float(np.sqrt((difference**2).mean()))


def assert_same(result, expected, names=("temp", "temp_std", "log_likelihood", "gap")):
    for name in names:
        np.testing.assert_allclose(result[name], expected[name], atol=1e-4, rtol=1e-4)


def test_scattered_readings_give_the_whole_field_and_the_filters_checks(model, seen):
    assert (model.observed, model.hidden, model.report.method) == ([], ["temp"], "closed_loop")
    result, smoothed = (model.assimilate(seen, error=0.2, smooth=flag) for flag in (False, True))
    errors = [rms(one["temp"] - TEST["temp"]) for one in (smoothed, result)]
    assert errors[0] < errors[1] < 0.5 * float(TEST["temp"].std("time").mean())
    inside = abs(result["temp"] - TEST["temp"]) <= 2 * result["temp_std"]
    assert 0.9 < inside.where(TEST["temp"].notnull()).mean() < 0.99
    assert result["temp"].isnull().equals(TEST["temp"].isnull())
    assert (
        result["gap"].values.tolist() == seen["temp"].isnull().all(["lat", "lon"]).values.tolist()
    )
    assert ((result["log_likelihood"] == 0) == (result["gap"] == 1)).all()
    assert result["temp_innovation"].isnull().equals(seen["temp"].isnull())
    assert rms(result["temp_innovation"] / result["temp_innovation_sigma"]) == pytest.approx(
        1, abs=0.15
    )


def test_a_long_table_in_any_order_and_format_equals_the_field_with_gaps(
    model, seen, table, tmp_path
):
    expected = model.assimilate(seen, error=0.2)
    table.to_csv(tmp_path / "readings.csv", index=False)
    points = (
        table.rename_axis("obs").to_xarray().drop_vars("obs").set_coords(["time", "lat", "lon"])
    )
    points.to_netcdf(tmp_path / "readings.nc")
    late = table.assign(time=table["time"] + pd.Timedelta("5h"), lon=table["lon"] - 360)
    others = [
        table.set_index(["time", "lat", "lon"]),
        late.rename(columns={"temp": "value", "lat": "latitude"}),
        [table[:50], table[50:]],
    ]
    for readings in (table, tmp_path / "readings.csv", tmp_path / "readings.nc", *others):
        result = model.assimilate(readings, error=0.2)
        assert_same(result, expected)
        assert result.indexes["time"].equals(expected.indexes["time"])
    at = {name: xr.DataArray(table[name].values) for name in ("time", "lat", "lon")}
    np.testing.assert_allclose(result["innovation"], expected["temp_innovation"].sel(at), atol=1e-4)


def test_an_error_may_be_given_in_each_of_its_forms(model, seen, table):
    expected = model.assimilate(seen, error=0.2)
    for readings, error in (
        (seen, {"temp": 0.2}),
        (seen, xr.full_like(seen["lat"], 0.2)),
        (seen.assign(sigma=seen["temp"] * 0 + 0.2), "sigma"),
        (table, np.full(len(table), 0.2)),
        (table.assign(sigma=0.2), "sigma"),
    ):
        assert_same(model.assimilate(readings, error=error), expected)
    spoilt = table.assign(
        temp=table["temp"] + 1.0 * (table.index % 2), sigma=0.2 + 1e4 * (table.index % 2)
    )
    trusted = model.assimilate(spoilt, error="sigma")["temp"]
    np.testing.assert_allclose(
        trusted,
        model.assimilate(spoilt.assign(temp=table["temp"]), error="sigma")["temp"],
        atol=1e-3,
    )


def test_without_an_error_it_is_estimated_and_reported(model, caplog):
    noisy = TEST + 0.5 * np.random.default_rng(0).standard_normal(TEST["temp"].shape)
    assert model.assimilate(noisy).attrs["estimated_error_temp"] == pytest.approx(0.5, rel=0.07)
    assert (
        "'temp' is estimated as 0.5" in caplog.text or "'temp' is estimated as 0.4" in caplog.text
    )


def test_readings_off_the_grid_and_on_land_are_counted_and_left_out(model, table, caplog):
    strays = pd.DataFrame({"lat": [60, 0, -20], "lon": [150, 20, 122], "temp": 20.0})
    both = pd.concat([table, strays.assign(time=table["time"][0])], ignore_index=True)
    result = model.assimilate(both, error=0.2)
    assert f"2 of {len(both)} observations of 'temp' lie off the grid" in caplog.text
    assert f"1 of {len(both)} observations of 'temp' lie on land" in caplog.text
    assert result["innovation"][-3:].isnull().all()
    assert_same(result, model.assimilate(table, error=0.2))


def test_a_place_between_cells_measures_the_interpolated_field(model):
    reading = pd.DataFrame(
        {"time": [TEST["time"].values[0]], "lat": 4.0, "lon": 163.0, "temp": 21.0}
    )
    result = model.assimilate(reading, error=0.0, quality_control=False)
    assert result["temp"].interp(lat=4, lon=163).item() == pytest.approx(21, abs=0.01)


def interpolated(field, **places):
    places = {name: np.array(values) for name, values in places.items()}
    grid = grid_of(field.expand_dims("time"), "time")
    cells, weights = stencils(grid, places, len(next(iter(places.values()))))
    return np.where(weights.any(1), (field.values.ravel()[cells] * weights).sum(1), np.nan)


def test_stencils_wrap_round_the_globe_and_suit_falling_axes_lists_and_names():
    lat, lon = np.array([10.0, 0, -10]), np.arange(0.0, 360, 30)
    field = xr.DataArray(lat[:, None] + lon, {"lat": lat, "lon": lon})
    found = interpolated(field, lat=[2.5, 0, 14, 16], lon=[45, -15, 30, 30])
    np.testing.assert_allclose(found, [47.5, 165, 40, np.nan])

    places = {"lat": ("station", [0.0, 0, 2]), "lon": ("station", [179.0, -179, 180])}
    stations = xr.DataArray(
        [1.0, 3, 2], places | {"station": [7, 20, 9], "name": ("station", [*"abc"])}, "station"
    )
    np.testing.assert_allclose(
        interpolated(stations, lat=[0, 0, 0], lon=[181, 180, 0]), [3, 2, np.nan]
    )
    np.testing.assert_allclose(interpolated(stations, station=[20, 8]), [3, np.nan])
    np.testing.assert_allclose(interpolated(stations, name=["c", "z"]), [2, np.nan])


def test_a_stream_equals_the_batch_however_it_is_cut_and_resumed(model, table, tmp_path):
    model.save(tmp_path / "model")
    model, expected = cgkn.load(tmp_path / "model"), model.assimilate(table)
    stream, days = model.stream(), np.sort(table["time"].unique())
    for part in np.split(
        days, np.sort(np.random.default_rng(0).choice(len(days) - 1, 12, False) + 1)
    ):
        result = stream.update(table[table["time"].isin(part)])
        assert_same(result, expected.sel(time=result["time"]))
        stream.save(tmp_path / "state")
        stream = model.stream(tmp_path / "state")
    xr.testing.assert_allclose(stream.forecast(3), model.forecast(table, 3))


def test_a_forecast_and_the_scores_start_from_the_readings(model, table, caplog):
    outlook = model.forecast(table, 20, error=0.2)
    assert outlook["time"][0] == TEST["time"][-1] + np.timedelta64(1, "D")
    spread = outlook["temp_std"].mean(["lat", "lon"])
    assert spread[0] < spread[-1] == pytest.approx(float(DATA["temp"].std("time").mean()), rel=0.3)

    estimate, later = (
        model.assimilate(table, error=0.2)["temp"],
        slice(model.settings["warm_up"], None),
    )
    errors = np.sqrt(((estimate - TEST["temp"])[later] ** 2).mean("time"))
    spread = TEST["temp"][later].std("time", ddof=1)
    scores = model.score(TEST, readings=table, error=0.2)
    assert scores.loc["cgkn", "da"] == pytest.approx(
        float((errors / spread.where(spread > 0)).mean()), rel=1e-3
    )
    assert model.score(TEST).loc["cgkn", "da"] < 0.5
    assert "random cells in each row" in caplog.text


def test_it_learns_from_a_record_that_is_noisy_and_mostly_gaps():
    rng, shape = np.random.default_rng(2), DATA["temp"].shape
    clear = xr.DataArray(rng.random(shape) < 0.15, dims=DATA["temp"].dims)
    cloudy = (DATA + 0.2 * rng.standard_normal(shape)).where(clear)
    model = cgkn.fit(cloudy.isel(time=slice(600)), fields="temp", **QUIET)
    filled = model.assimilate(cloudy.isel(time=slice(600, None)), error=0.2, smooth=True)
    assert rms(filled["temp"] - TEST["temp"]) < 0.25


def test_it_fills_a_smooth_field_whose_clouds_hide_whole_blocks():
    """Cells of different blocks are seldom seen together, so their past must join them."""
    rng, (t, x) = np.random.default_rng(3), np.ogrid[:900, :40]
    truth = xr.DataArray(
        np.sin(t / 9 - x / 6) + np.cos(t / 23 + x / 11), dims=("time", "x"), name="h"
    )
    clear = (rng.random((900, 5)) > 0.8).repeat(8, 1)
    cloudy = (truth + 0.2 * rng.standard_normal(truth.shape)).where(clear)
    model = cgkn.fit(cloudy[:700], fields="h", **QUIET)
    filled = model.assimilate(cloudy[700:], error=0.2, smooth=True)
    assert rms(filled["h"].values - truth.values[700:]) < 0.1


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        (lambda t: t.drop(columns="lon"), 0.2, "each place, along 'lon'"),
        (lambda t: t.assign(time=np.arange(len(t)) / 2), 0.2, "of another kind"),
        (lambda t: t, -1, "not negative"),
        (lambda t: t, "sigma", "no column 'sigma'"),
        (lambda t: t, {"salt": 1}, "error names 'salt'"),
        (lambda t: t, [0.1, 0.2], "one for each of its observations"),
        (lambda t: t.assign(lat=80.0), 0.2, "Every observation is missing"),
        (lambda t: linear_series(9), 0.2, "hold none of temp"),
    ],
)
def test_bad_readings_are_refused_with_the_cause(model, table, change, error, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        model.assimilate(change(table), error=error)


def test_plain_columns_with_inputs_and_runs_need_no_grid():
    data = driven_pendulum(900)
    model = cgkn.fit(data.iloc[:800], inputs="torque", steps=100, **QUIET)
    test = data.iloc[800:]
    wide = model.assimilate(test[["angle", "torque"]], error=0.01)
    assert rms(wide["speed"] - test["speed"].values) < 0.3 * test["speed"].std()
    long = test[["angle"]].reset_index().melt("time")
    assert_same(
        model.assimilate([long, test[["torque"]]], error=0.01), wide, ["speed", "speed_std"]
    )
    both = pd.concat([test.assign(member=1), test[:50].assign(member=2)]).drop(columns="speed")
    assert_same(model.assimilate(both, error=0.01, runs="member").sel(member=1), wide, ["speed"])


@pytest.fixture(scope="module")
def noisy_sensors():
    """Sensors whose noise is white, on a state that is whole: what the closed loop is for."""
    data = linear_series(1300)
    noise = 0.3 * np.random.default_rng(0).standard_normal((2, 1300))
    return data.assign(one=data["a"] + noise[0], two=data["c"] / 100 + noise[1])


def test_fixed_sensors_are_regressed_on_the_state(noisy_sensors, caplog):
    train, test = noisy_sensors[:1000], noisy_sensors[1000:]
    model = cgkn.fit(train, ["one", "two"], method="closed_loop", **QUIET)
    scores = model.score(test)
    assert scores.loc["cgkn", "da"] < 1.03 * scores.loc[["linear", "ridge"], "da"].min()
    result = model.assimilate(test.assign(two=test["two"].where(np.arange(300) % 2 == 0)))
    assert (result["one"] == test["one"].values).all()
    assert result["two_std"][1::2].min() > 0.3
    assert rms(result["one_innovation"] / result["one_innovation_sigma"]) == pytest.approx(
        1, abs=0.1
    )
    doubted = model.assimilate(test, error={"one": 3.0})["a_std"].mean()
    assert doubted > 1.2 * model.assimilate(test)["a_std"].mean()
    system, state = model.coefficients(test), model.latent(test)["mean"].values
    change = system["f1"].values + (system["g1"].values @ state[..., None])[..., 0]
    forecast = test[["one", "two"]].values + change * system["scale"].values
    surprise = model.assimilate(test)["one_innovation"][1:]
    np.testing.assert_allclose(test["one"].values[1:] - forecast[:-1, 0], surprise, atol=1e-4)

    cgkn.fit(train[:300], ["one", "two"], method="anchored", **TOY).assimilate(test, error=0.3)
    assert "does not use error" in caplog.text


@pytest.mark.slow
def test_auto_takes_the_method_that_validates_better(series):
    waves = cgkn.simulate("ks", 2500)
    noise = 0.1 * np.random.default_rng(0).standard_normal(2500)
    sensors = cgkn.sensors(waves, "u", at={"x": waves["x"].values[::11]}) + xr.DataArray(
        noise, dims="time"
    )
    report = cgkn.fit(waves.merge(sensors), "sensor_*", fields="u", steps=250, **QUIET).report
    assert report.method == "closed_loop"
    assert "for anchored" in report.reason
    report = cgkn.fit(series[:400], ["a", "b"], **TOY).report
    assert report.method == "anchored"
    assert "for closed_loop" in report.reason
    assert "no use for latent" in cgkn.fit(series[:400], "a", latent=3, **TOY).report.reason


def test_a_long_record_gets_the_closed_loops_own_number_of_steps():
    model = cgkn.fit(linear_series(3000), **QUIET)
    assert (model.settings["steps"], model.report.is_linear) == (2100, True)


def test_auto_takes_up_a_cycle_only_where_it_helps(series, caplog):
    assert cgkn.fit(series[:400], ["a", "b"], **TOY)._fitted.schema.cycles == ()
    seasonal = series.assign(c=series["c"] + 100 * np.sin(np.pi * series.index.month / 6))
    found, forbidden = (cgkn.fit(seasonal[:600], ["a", "b"], cycles=c, **TOY) for c in (None, []))
    assert "time of the year" in found.report.notes[0]
    errors = [model.score(seasonal[600:]).loc["cgkn", "da"] for model in (found, forbidden)]
    assert errors[0] < 0.7 * errors[1]
    undated = seasonal[["a", "b"]][:20].to_numpy()
    assert np.isfinite(found.assimilate(undated)["c"]).all()
    assert np.isfinite(found.forecast(undated, 2)["c"]).all()
    assert "lacks its cycles" in caplog.text


def test_the_command_line_does_all_of_it(model, seen, table, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.isel(time=slice(600)).to_netcdf("train.nc")
    TEST.to_netcdf("test.nc")
    seen.to_netcdf("seen.nc")
    table.to_csv("ships.csv", index=False)
    for line in (
        "fit train.nc --field temp --device cpu -o model",
        "assimilate model ships.csv --error 0.2 --plot map.png -o long.nc",
        "assimilate model seen.nc --error temp=0.2 -o grid.nc",
        "assimilate model ships.csv --error 0.2 --end 2001-09 --state state -o first.csv",
        "assimilate model ships.csv --error 0.2 --start 2001-10 --state state -o second.nc",
        "forecast model --state state --steps 2 -o outlook.nc",
        "score model test.nc --readings ships.csv --error 0.2",
    ):
        assert main(line.split()) == 0, line
    expected = model.assimilate(table, error=0.2)
    for name in ("long", "grid", "second"):
        result = xr.load_dataset(f"{name}.nc")
        assert_same(result, expected.sel(time=result["time"]))
    assert "log_likelihood" in pd.read_csv("first.csv")
    assert "climatology" in capsys.readouterr().out
