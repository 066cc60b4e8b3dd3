"""Whole fields from a few sensors."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, ocean
from scipy.signal import lfilter

import cgkn
from cgkn import blocks
from cgkn.api import results
from cgkn.cli import main
from cgkn.training.linear.cells import Cells
from cgkn.training.linear.modes import fit_basis

PLACES = {"lat": [-10, 0, 10], "lon": [130, 200, 160]}


@pytest.fixture(scope="module")
def data():
    field = ocean(2400)
    return field.assign(cgkn.sensors(field, "temp", at=PLACES))


@pytest.fixture(scope="module")
def model(data):
    return cgkn.fit(data.isel(time=slice(1800)), "sensor", fields=["temp"], **TOY)


def test_a_field_keeps_its_dimensions_coordinates_units_and_mask(model, data, tmp_path):
    model.save(tmp_path / "model")
    loaded, test = cgkn.load(tmp_path / "model"), data.isel(time=slice(1800, None))
    sensors = test.drop_dims(["lat", "lon"])
    assert loaded.hidden == ["temp"]
    for result in (
        loaded.assimilate(sensors),
        loaded.assimilate(sensors, smooth=True),
        loaded.forecast(sensors, 600),
    ):
        for name in ("temp", "temp_std"):
            assert (result[name].dims, result[name].dtype) == (test["temp"].dims, np.float32)
            assert (result[name].units, result["lat"].units) == ("degC", "degrees_north")
            xr.testing.assert_equal(result["lon"], test["lon"])
            np.testing.assert_array_equal(result[name].isnull(), test["temp"].isnull())
        assert (result["temp"].sel(lat=20, lon=220) == -1.5).all()


def test_the_estimate_is_close_and_its_band_honest_even_in_a_blackout(model, data):
    test, dark = (
        data.isel(time=slice(1800, None)),
        xr.DataArray(np.arange(600) % 60 > 40, dims="time"),
    )
    varying = test["temp"].std("time") > 0

    def errors(result):
        error = abs(result["temp"] - test["temp"]).where(varying)
        return error, (error < 2 * result["temp_std"]).where(error.notnull())

    error, covered = errors(model.assimilate(test))
    assert error.mean() < 0.2 * test["temp"].std("time").mean()
    assert 0.92 < covered.mean() < 0.98
    covered = errors(model.assimilate(test.where(~dark)))[1].isel(time=dark)
    assert covered.mean() > 0.88
    assert covered.sel(lat=0, lon=200).mean() > 0.85
    scores = model.score(test)
    assert scores.loc["cgkn", "da"] < 0.3 * scores.loc["climatology", "da"]


def test_without_fields_the_cells_are_columns_and_agree(model, data):
    flat = cgkn.fit(data.isel(time=slice(1800)), "sensor", **TOY)
    assert flat.hidden[:2] == ["temp_1", "temp_2"]
    assert flat.settings["latent"] <= 16 < len(flat.hidden)
    part = data.isel(time=slice(20))
    cell = model.assimilate(part)["temp"].transpose("time", ...).values.reshape(20, -1)[:, 30]
    np.testing.assert_allclose(flat.assimilate(part)["temp_31"], cell, atol=0.05)


def test_a_field_is_matched_by_its_coordinates(model, data):
    test = data.isel(time=slice(1800, 2000))
    turned = test.isel(lat=slice(None, None, -1)).transpose("lon", "time", "lat")
    pd.testing.assert_frame_equal(model.score(turned), model.score(test))
    with pytest.raises(cgkn.CGKNError, match="no values at lat=-20"):
        model.score(test.isel(lat=slice(1, None)))


def test_the_basis_is_the_singular_vectors_and_sees_through_clouds(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 3000)
    rng = np.random.default_rng(0)
    values = rng.standard_normal((200, 3)) * [3, 2, 1] @ rng.standard_normal((3, 90))
    basis = fit_basis(Cells([values], [np.ones(90)]), most=10)
    exact = np.linalg.svd((values - values.mean(0)) / values.std(0))[2][:3]
    np.testing.assert_allclose(np.abs(basis.patterns @ exact.T), np.eye(3), atol=1e-8)
    np.testing.assert_allclose(basis.mean(basis.modes(values)), values, atol=1e-8)
    cloudy = np.where(rng.random(values.shape) < 0.3, np.nan, values)
    basis = fit_basis(Cells([cloudy], [np.ones(90)]), most=4)
    assert np.abs(basis.mean(basis.modes(cloudy)) - values).mean() < 0.03 * values.std()


@pytest.mark.parametrize(
    ("cloud", "method"), [(0.5, "anchored"), (0.8, "auto"), (0.8, "closed_loop")]
)
def test_clouds_in_training_do_no_more_harm_than_to_each_cells_own_regression(cloud, method):
    rng = np.random.default_rng(0)
    amounts = lfilter([1], [1, -0.9], rng.standard_normal((400, 4)), axis=0)
    values = amounts @ rng.standard_normal((4, 96)) + 0.3 * rng.standard_normal((400, 96))
    whole = xr.Dataset({"u": (("time", "x"), values)}, {"time": np.arange(400)})
    sensors = cgkn.sensors(whole.isel(time=slice(300)), "u", count=5)
    sensors = cgkn.sensors(whole, "u", at=sensors)
    train = whole.isel(time=slice(300)).where((rng.random((300, 24)) > cloud).repeat(4, 1))
    model = cgkn.fit(
        [train, sensors.isel(time=slice(300))], "sensor", fields="u", method=method, **TOY
    )
    ours = model.assimilate(sensors.isel(time=slice(300, None)), progress=False)["u"].values

    x = np.c_[np.ones(400), sensors.to_dataframe()]
    weights = [np.linalg.lstsq(x[:300][y == y], y[y == y])[0] for y in train["u"].values.T]
    plain = x[300:] @ np.transpose(weights)
    assert np.linalg.norm(ours - values[300:]) < 1.05 * np.linalg.norm(plain - values[300:])


def test_on_a_globe_the_modes_weigh_each_cell_by_its_area():
    rng, lat = np.random.default_rng(0), np.arange(-85.0, 90, 10)
    tropics, poles = rng.standard_normal((2, 300, 1, 1))
    values = np.where(np.abs(lat)[:, None] < 40, tropics, poles).repeat(6, 2)
    coordinates = {"time": np.arange(300), "lat": lat, "lon": np.arange(0.0, 360, 60)}
    field = xr.DataArray(values, coordinates, name="u")
    # The poles have more of the cells, and less of the area.
    assert abs(cgkn.sensors(field, "u", count=1)["sensor_1"].attrs["lat"]) < 40
    estimate = cgkn.fit(field, fields="u", method="closed_loop", modes=1, **TOY).assimilate(
        field, progress=False
    )["u"]
    errors = abs(estimate - field).mean(["time", "lon"])
    assert errors.sel(lat=5) < 0.3 * errors.sel(lat=85)


def test_chosen_sensors_cover_every_independent_region():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((300, 4)).repeat([30, 10, 5, 5], 1) + 0.1 * rng.standard_normal(
        (300, 50)
    )
    field = xr.Dataset({"u": (("time", "x"), values)})
    chosen = cgkn.sensors(field, "u", count=4)
    regions = np.searchsorted([30, 40, 45], [v.attrs["x"] for v in chosen.values()], "right")
    assert [*regions[:2], *sorted(regions[2:])] == [0, 1, 2, 3]
    xr.testing.assert_identical(cgkn.sensors(field, "u", at=chosen), chosen)


def test_sensors_go_where_the_error_is_largest_and_add_to_those_that_are_given():
    rng, sizes = np.random.default_rng(0), [30, 10, 5]
    values = (rng.standard_normal((300, 3)) * [1, 3, 8]).repeat(sizes, 1)
    field = xr.Dataset({"u": (("time", "x"), values + 0.1 * rng.standard_normal((300, 45)))})

    def regions(chosen):
        return [*np.searchsorted([30, 40], [v.attrs["x"] for v in chosen.values()], "right")]

    assert regions(cgkn.sensors(field, "u", count=3)) == [2, 1, 0]
    further = cgkn.sensors(field, "u", count=1, given={"x": [42, 33]})
    assert (list(further), regions(further)) == (["sensor_3"], [0])
    with pytest.raises(cgkn.CGKNError, match="Give that too"):
        cgkn.sensors(field, "u", at={"x": [1]}, given={"x": [42]})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"at": {"lat": [-20], "lon": [120]}}, "no values at lat=-20, lon=120"),
        ({"at": {"lat": [60], "lon": [120]}}, "off the grid"),
        ({"at": {"lat": [0]}}, "Several cells"),
        ({"at": {"depth": [0]}}, "coordinates lat, lon"),
        ({"count": 1000}, "from 1 to"),
        ({}, "either"),
    ],
)
def test_bad_sensors_are_refused(data, options, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        cgkn.sensors(data, "temp", **options)


def test_fields_are_drawn_as_maps_or_against_time(model, data):
    part = data.isel(time=slice(40))
    result = model.assimilate(part)

    def titles(figure):
        return [title for panel in figure.axes if (title := panel.get_title("left"))]

    assert titles(cgkn.plot(result)) == ["Estimate", "Standard deviation"]
    maps = cgkn.plot(result, part, time="2000-01-05")
    assert titles(maps) == ["Truth", "Estimate", "Estimate − truth", "Standard deviation"]
    drawn = maps.axes[0].collections[0].get_array().filled(np.nan)
    np.testing.assert_array_equal(drawn, part["temp"].sel(time="2000-01-05"))
    line = cgkn.plot(result.sel(lat=0, drop=True), part.sel(lat=0, drop=True))
    assert line.axes[0].collections[0].get_array().shape == (40, 11)


def test_a_result_too_large_is_refused_by_the_api_and_written_in_parts(
    model, data, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    model.save("model")
    sensors = data.drop_dims(["lat", "lon"]).isel(time=slice(50))
    sensors.to_netcdf("sensors.nc")
    expected = model.assimilate(sensors)
    monkeypatch.setattr(results, "ALWAYS_FITS", 0)
    monkeypatch.setattr(results, "free_memory", lambda: 1000)
    monkeypatch.setattr(results, "BLOCK_VALUES", 700)
    with pytest.raises(cgkn.CGKNError, match=r"would take 0\.0 GB.*command line"):
        model.assimilate(sensors)
    for output in ("out.nc", "out.csv"):
        assert main(["assimilate", "model", "sensors.nc", "--plot", "out.png", "-o", output]) == 0
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), expected)
    flat = pd.read_csv("out.csv")
    np.testing.assert_allclose(flat["temp_31"], expected["temp"].sel(lat=0, lon=200), rtol=1e-6)


def test_from_a_simulated_field_to_its_forecast_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in (
        "simulate ks --samples 300 -o ks.nc",
        "sensors ks.nc --field u --at x=0 --at x=11 -o sensors.csv",
        "fit ks.nc sensors.csv --observed sensor --field u --set steps=2 -o model",
        "forecast model sensors.csv --steps 3 -o ahead.nc",
    ):
        assert main(line.split()) == 0
    assert xr.load_dataset("ahead.nc")["u_std"].shape == (3, 64)
