"""A multiscale model, as its user meets it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import cgkn
from cgkn.cli import main
from cgkn.replication.comparisons.gappy_cases import classes_of_cell, clouds

pytestmark = pytest.mark.xdist_group("multiscale")
QUIET = {"device": "cpu", "progress": False}
MULTISCALE = {"method": "multiscale", **QUIET}


def rms(error):
    return float(np.sqrt(np.nanmean(np.square(error))))


def covered(result, truth, name):
    return float((abs(result[name] - truth) < 2 * result[f"{name}_std"]).mean())


def weather(points, rows, length, seed=0):
    """A Matérn field of unit variance, which has a correlation of 0.8 from row to row."""
    d = cdist(points, points) / length
    root = np.linalg.cholesky((1 + d) * np.exp(-d) + 1e-8 * np.eye(len(d)))
    noise = np.random.default_rng(seed).standard_normal((rows + 20, len(d))) @ root.T
    return lfilter([0.6], [1, -0.8], noise, axis=0)[20:]


@pytest.fixture(scope="module")
def field():
    y, x = np.indices((16, 20))
    values = 280 + weather(np.c_[y.ravel(), x.ravel()], 240, 2).reshape(-1, 16, 20)
    values[:, :3, :3] = np.nan
    axes = {"time": np.arange(240), "y": np.arange(16.0), "x": np.arange(20.0)}
    return xr.DataArray(values, axes, name="t")


@pytest.fixture(scope="module")
def gridded(field):
    return cgkn.fit(field[:200], fields="t", **MULTISCALE)


@pytest.fixture(scope="module")
def cloudy(field):
    noise = 0.05 * np.random.default_rng(1).standard_normal(field[200:].shape)
    return (field[200:] + noise).where(~clouds(noise.shape, 0.6))


@pytest.fixture(scope="module")
def stations():
    """Three years of days, with a yearly cycle, and an offset that each station has to itself."""
    rng, time = np.random.default_rng(2), pd.date_range("2001", periods=1100)
    lat, lon = 40 + 8 * rng.random(40), 10 * rng.random(40)
    values = 4 * weather(np.c_[lat, 0.7 * lon], 1100, 4) + 0.5 * rng.standard_normal((1100, 40))
    values += 10 * np.cos(2 * np.pi * np.arange(1100) / 365.25)[:, None] + rng.normal(0, 2, 40)
    places = {"station": [f"s{i}" for i in range(40)], "lat": ("station", lat)}
    coordinates = {"time": time, **places, "lon": ("station", lon)}
    return xr.DataArray(values, coordinates, ["time", "station"], "tmax")


@pytest.fixture(scope="module")
def network(stations):
    """The first five stations came late, and the last five are unknown to it."""
    train = stations[:980, :35].copy()
    train[:-60, :5] = np.nan
    return cgkn.fit(train, fields="tmax", **QUIET)


def test_readings_are_honoured_and_the_band_widens_away_from_them(gridded, field, cloudy):
    result = gridded.assimilate(cloudy, error=0.05, smooth=True, progress=False)
    errors, std = (result["t"] - field).values, result["t_std"].values
    sea = np.isfinite(field[200:].values)
    assert (np.isfinite(errors) == sea).all()
    classes = [own & sea for own in classes_of_cell(cloudy.isnull().values).values()]
    assert rms(errors[classes[0]]) < 0.05
    assert (np.diff([std[own].mean() for own in classes]) > 0.1).all()
    for own in classes:
        assert 0.88 < (abs(errors) < 2 * std)[own].mean() < 0.99

    modes = cgkn.fit(field[:200], fields="t", method="closed_loop", steps=0, **QUIET)
    other = modes.assimilate(cloudy, error=0.05, smooth=True, progress=False)["t"]
    assert rms(errors) < 0.8 * rms(other - field)


def test_auto_takes_it_where_few_modes_are_asked_for_and_many_readings_fix_a_cell(field):
    line = field[:, 8].drop_vars("y")
    model = cgkn.fit(line[:200], fields="t", modes=3, steps=2, folds=0, **QUIET)
    assert (model.report.method, model.settings["modes"]) == ("multiscale", 3)
    table = pd.concat([line[200:, 7:8].to_dataframe().reset_index()] * 50)
    table["t"] += np.random.default_rng(0).normal(0, 0.1, len(table))
    cell = model.assimilate(table, error=0.1, quality_control=False).sel(x=7)
    for size in (cell["t"] - line.sel(x=7), cell["t_std"]):
        assert rms(size) == pytest.approx(0.1 / 50**0.5, rel=0.3)


def test_a_stream_and_a_stored_model_give_what_the_batch_gives(gridded, cloudy, tmp_path):
    cloudy = cloudy[:8].copy()
    cloudy[5, 8, 8] = 310
    whole = gridded.assimilate(cloudy, progress=False)
    assert whole["t_set_aside"][5, 8, 8] == whole["t_set_aside"].sum() == 1
    gridded.save(tmp_path / "model.cgkn")
    stream = gridded.stream()
    first = stream.update(cloudy[:3])
    stream.save(tmp_path / "state")
    stream = cgkn.load(tmp_path / "model.cgkn").stream(tmp_path / "state")
    parts = xr.concat([first, stream.update(cloudy[3:])], "time")
    xr.testing.assert_allclose(parts[["t", "t_std"]], whole[["t", "t_std"]])
    xr.testing.assert_allclose(stream.forecast(3), gridded.forecast(cloudy, 3))


def test_a_forecast_goes_over_to_climatology_and_an_unstated_error_is_found(gridded, field):
    noisy = field[200:] + 0.4 * np.random.default_rng(0).standard_normal(field[200:].shape)
    found = gridded.assimilate(noisy, progress=False).attrs["estimated_error_t"]
    assert found == pytest.approx(0.4, rel=0.1)
    far = gridded.forecast(noisy[:2], 40, error=0.4).isel(time=-1, drop=True)
    assert rms(far["t"] - field[:200].mean("time")) < 0.1
    assert 0.88 < (abs(far["t"] - field) < 2 * far["t_std"]).sum() / field.count() < 0.99
    scores = gridded.score(field[200:], progress=False)
    assert scores.loc["cgkn", "forecast"] < scores.loc["persistence", "forecast"]


def test_it_learns_from_a_cloudy_record_nearly_as_well(gridded, field, cloudy):
    train = field[:200].where(~clouds((200, 16, 20), 0.6, seed=1))
    models = gridded, cgkn.fit(train, fields="t", **MULTISCALE)
    results = [one.assimilate(cloudy, error=0.05, smooth=True, progress=False) for one in models]
    assert rms(results[1]["t"] - field) < 1.15 * rms(results[0]["t"] - field)


def test_auto_takes_it_and_the_year_and_a_late_station_is_not_confidently_wrong(network, stations):
    assert network.report.method == "multiscale"
    assert "time of the year" in str(network.report)
    truth = stations[980:, :5]
    result = network.assimilate(stations[980:, 5:35], smooth=True, progress=False)
    points = np.c_[stations.lat, 0.7 * stations.lon]
    nearest = 5 + cdist(points[:5], points[5:35]).argsort(1)[:, :3]
    apart = stations.values[:, :5] - stations.values[:, nearest].mean(-1)
    assert rms(result["tmax"] - truth) < 1.1 * rms(apart[980:] - apart[920:980].mean(0))
    assert 0.88 < covered(result, truth, "tmax") < 0.995
    shape = 120, *[network.settings["modes"]] * 2
    assert network.latent(stations[980:, 5:35])["covariance"].shape == shape
    assert network.coefficients(stations[980:, 5:35])["g2"].shape == shape


def test_a_new_place_gets_a_band_and_its_own_readings_count(network, stations):
    test, new = stations[980:], stations[980:, 35:]
    at = {"lat": new.lat.values, "lon": new.lon.values}
    truth = xr.DataArray(new.values, {"time": new.time}, ["time", "place"])
    unread = network.assimilate(test[:, :35], at=at, progress=False)
    assert unread["tmax"].dims == ("time", "place")
    np.testing.assert_array_equal(unread["lat"], new.lat)
    assert covered(unread, truth, "tmax") > 0.8

    # They report for the first half, which shows their offsets for the rest too.
    half = test.where((test.time < test.time[60]) | ~test.station.isin(new.station))
    table = half.to_dataframe().dropna().reset_index()
    for given in (half, table, table.drop(columns="station")):
        read = network.assimilate(given, error=0.1, at=pd.DataFrame(at), progress=False)
        errors = (read["tmax"] - truth).values
        assert rms(errors[:60]) < 0.1
        assert rms(errors[60:]) < 0.7 * rms((unread["tmax"] - truth)[60:])
        assert read["tmax_std"][:60].max() < 0.11 < read["tmax_std"][60:].min()


@pytest.mark.parametrize("method", ["multiscale", "closed_loop"])
def test_a_place_on_a_cell_has_that_cells_estimate(method, field, cloudy, tmp_path, caplog):
    model = cgkn.fit(field[:200], fields="t", method=method, steps=0, **QUIET)
    cloudy, at = cloudy[:4], {"y": [8, 8, 1, 99], "x": [4, 4.5, 1, 0]}
    cells, places = (model.assimilate(cloudy, error=0.05, at=own) for own in (None, at))
    assert "off the grid of t or on land" in caplog.text
    for name in ("t", "t_std"):
        np.testing.assert_allclose(places[name][:, 0], cells[name][:, 8, 4], rtol=1e-5)
        assert places[name][:, 2:].isnull().all()
    np.testing.assert_allclose(places["t"][:, 1], cells["t"][:, 8, 4:6].mean("x"), rtol=1e-6)

    model.save(tmp_path / "model.cgkn")
    cloudy.to_netcdf(tmp_path / "cloudy.nc")
    files = [str(tmp_path / name) for name in ("model.cgkn", "cloudy.nc", "out.nc")]
    assert not main(["assimilate", *files[:2], "--error=0.05", "--at=y=8,x=4.5", "-o", files[2]])
    np.testing.assert_allclose(xr.load_dataset(files[2])["t"][:, 0], places["t"][:, 1], rtol=1e-6)


def test_places_may_be_projected_and_land_needs_no_coordinates(field):
    small = field[:, :6, :7]
    y, x = xr.broadcast(small.y, small.x)
    lat = (50 + y + x / 5).where(small.isel(time=0, drop=True).notnull())
    model = cgkn.fit(small.assign_coords(lat=lat, lon=x - y / 5), fields="t", **MULTISCALE)
    forms = {"y": [4.0], "x": [5.0]}, {"lat": [55.0], "lon": [4.2]}
    for at in forms:
        assert abs(model.assimilate(small[:3], error=0, at=at)["t"][-1, 0] - small[2, 4, 5]) < 0.01


def test_a_skewed_field_has_a_band_that_grows_with_its_value(stations):
    dust = np.exp(stations[:600, :12] / 8)
    model = cgkn.fit(dust[:480], fields="tmax", cycles=[], **MULTISCALE)
    result = model.assimilate(dust[480:, 1:], progress=False).isel(station=0)
    assert np.corrcoef(result["tmax"], result["tmax_std"])[0, 1] > 0.9
    assert covered(result, dust[480:, 0], "tmax") > 0.85


@pytest.mark.parametrize(
    ("at", "cause"),
    [
        ([1, 2], "lists by coordinate"),
        ({"lat": [44, 45], "lon": [5]}, "same length"),
        ({"lat": [44]}, "need the coordinate longitude"),
        ({"lat": ["north"], "lon": [5]}, "takes numbers"),
        ({"lat": [-44], "lon": [5]}, "off the grid"),
    ],
)
def test_bad_places_are_refused(network, stations, at, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        network.assimilate(stations[:5], at=at)


def test_it_needs_places_and_no_fixed_sensors(stations):
    with pytest.raises(cgkn.CGKNError, match="only labels"):
        cgkn.fit(stations.drop_vars(["lat", "lon"]), fields="tmax", **MULTISCALE)
    with pytest.raises(cgkn.CGKNError, match="is no field"):
        cgkn.fit(stations[:, :3], **MULTISCALE)
    with pytest.raises(cgkn.CGKNError, match="no fixed sensors"):
        cgkn.fit(cgkn.simulate("psbse", 300), "x", **MULTISCALE)
