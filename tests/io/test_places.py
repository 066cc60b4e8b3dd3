"""One idea of a place, in reading, joining, sensors and scores."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY

import cgkn
from cgkn.cli import main
from cgkn.io.datasets import grid_of
from cgkn.io.grids.areas import cell_areas


def field(lat=(0.0, 5, 10), lon=(170.0, 180, 190, 200), rows=200):
    t, y, x = np.ogrid[:rows, : len(lat), : len(lon)]
    values = 10.0 * y + np.sin(t / 3 + x / 2) + np.cos(t / 7 + y)
    values += 0.05 * np.random.default_rng(0).standard_normal(values.shape)
    coordinates = {"time": pd.date_range("2001", periods=rows), "lat": [*lat], "lon": [*lon]}
    return xr.Dataset({"a": (("time", "lat", "lon"), values)}, coordinates)


def fitted(data, fields=("a",)):
    return cgkn.fit(data, "sensor_*", [*fields], fields=[*fields], method="anchored", **TOY)


def western(data):
    return data.assign_coords(lon=((data["lon"] + 180) % 360 - 180).astype("f4")).sortby("lon")


def curvilinear(data):
    lat, lon = xr.broadcast(data["lat"], data["lon"])
    places = {"nav_lat": (("y", "x"), lat.values), "nav_lon": (("y", "x"), lon.values)}
    return xr.Dataset(
        {"a": (("time", "y", "x"), data["a"].values)}, {"time": data["time"]} | places
    )


def by_attributes(data):
    data = data.rename(lat="phi", lon="lam")
    data["phi"].attrs["units"], data["lam"].attrs["standard_name"] = "degrees_north", "longitude"
    return data


FORMS = {
    "western": western,
    "renamed": lambda d: d.isel(lat=slice(None, None, -1)).rename(lat="latitude", lon="longitude"),
    "levelled": lambda d: d.isel(lat=[2, 0, 1]).expand_dims(z=[0.0], axis=1),
    "stacked": lambda d: western(d).stack(cell=("lon", "lat")),
    "curvilinear": lambda d: curvilinear(western(d)),
    "by attributes": lambda d: by_attributes(western(d)),
}


@pytest.mark.parametrize("form", FORMS)
def test_files_join_and_sensors_lie_by_place(form):
    data = field(lon=(170.1, 180.1, 190.1, 200.1))
    early, late = data.isel(time=slice(100)), data.isel(time=slice(100, None))
    np.testing.assert_array_equal(cgkn.read([early, FORMS[form](late)], fields="a")["a"], data["a"])
    found = cgkn.sensors(FORMS[form](data), "a", at={"lat": [4, 9], "lon": [-171, 199]})
    np.testing.assert_array_equal(found.to_dataarray().T, data["a"].values[:, [1, 2], [2, 3]])


def test_a_model_scores_and_assimilates_the_same_places_in_any_form():
    seen = cgkn.sensors(field(), "a", at={"lat": [0, 10], "lon": [170, 200]})
    model = fitted([field(), seen])
    expected = model.score([field(), seen])
    for form in ("western", "renamed", "stacked"):
        pd.testing.assert_frame_equal(model.score([FORMS[form](field()), seen]), expected)
    exchanged = cgkn.sensors(western(field()), "a", at={"lat": [10, 0], "lon": [-160, 170]})
    xr.testing.assert_allclose(model.assimilate(exchanged), model.assimilate(seen))


def test_another_grid_is_refused():
    with pytest.raises(cgkn.CGKNError, match="no values at lat=0.0, lon=170.0"):
        cgkn.read([field(rows=5), field(lon=(171.0, 181, 191, 201))], fields="a")


def test_two_fields_keep_their_own_grids(tmp_path):
    a, b = field(), field(lon=(10.0, 20, 30, 40)).rename(a="b")
    seen = cgkn.sensors(a, "a", count=3)
    fitted([a, b, seen], "ab").save(tmp_path / "model")
    seen.to_netcdf(tmp_path / "seen.nc")
    assert (
        main(
            [
                "assimilate",
                *(str(tmp_path / n) for n in ("model", "seen.nc")),
                "-o",
                str(tmp_path / "out.nc"),
            ]
        )
        == 0
    )
    for result in (
        cgkn.load(tmp_path / "model").assimilate(seen),
        xr.load_dataset(tmp_path / "out.nc"),
    ):
        assert result["a"].dims == ("time", "lat", "lon")
        assert result["b"].dims == result["b_std"].dims == ("time", "lat", "lon_b")
        assert (result["lon"][0], result["lon_b"][0]) == (170, 10)


def test_a_stacked_field_fits_and_saves(tmp_path):
    stacked = field().stack(cell=("lat", "lon"))
    seen = cgkn.sensors(stacked, "a", count=3)
    fitted([stacked, seen]).save(tmp_path / "model")
    estimate = cgkn.load(tmp_path / "model").assimilate(seen)["a"]
    np.testing.assert_array_equal(estimate["lon"], stacked["lon"])


def network():
    values = ("time", "station"), field()["a"].values[:, :, 0]
    return xr.Dataset({"a": values}, {"time": range(200), "station": [101, 104, 9000]})


def test_a_station_number_is_a_label():
    assert cgkn.sensors(network(), "a", at={"station": ["104"]})["sensor_1"].attrs["station"] == 104
    with pytest.raises(cgkn.CGKNError, match="station=500 is off the grid"):
        cgkn.sensors(network(), "a", at={"station": [500]})


def test_distances_are_on_the_sphere():
    """At 80° N, ten degrees of longitude are shorter than three of latitude."""
    polar = network().assign_coords(lat=("station", [80, 77, 0]), lon=("station", [355, 5, 5]))
    assert (
        cgkn.sensors(polar, "a", at={"lat": [80], "lon": [5]})["sensor_1"].attrs["station"] == 101
    )


def test_a_place_beside_a_tilted_grid_is_refused():
    j, i = np.mgrid[:6, :6] * 1.0
    tilted = curvilinear(field(range(6), range(6)))
    tilted = tilted.assign_coords(nav_lat=(("y", "x"), i + j), nav_lon=(("y", "x"), 5 + i - j))
    with pytest.raises(cgkn.CGKNError, match="off the grid"):
        cgkn.sensors(tilted, "a", at={"lat": [0], "lon": [0]})


def test_sensors_keep_to_a_region_across_the_date_line(tmp_path):
    western(field()).to_netcdf(tmp_path / "a.nc")
    flags = ["--field", "a", "--count", "4", "--region", "lat=4:20,lon=175:-165", "-o"]
    assert main(["sensors", str(tmp_path / "a.nc"), *flags, str(tmp_path / "s.nc")]) == 0
    places = {(v.attrs["lat"], v.attrs["lon"]) for v in xr.load_dataset(tmp_path / "s.nc").values()}
    assert places == {(lat, lon) for lat in (5, 10) for lon in (-180, -170)}
    chosen = cgkn.sensors(network(), "a", count=1, region={"station": [9000]})
    assert chosen["sensor_1"].attrs["station"] == 9000
    with pytest.raises(cgkn.CGKNError, match="no coordinate 'depth'"):
        cgkn.sensors(field(), "a", count=1, region={"depth": (0, 1)})


def test_sensors_without_their_places_get_a_note(caplog):
    seen = cgkn.sensors(field(), "a", count=2)
    model = fitted([field(), seen])
    model.assimilate(seen)
    assert "do not say where" not in caplog.text
    model.assimilate(seen.to_dataframe())
    assert "do not say where sensor_1, sensor_2 lie" in caplog.text


@pytest.mark.parametrize("form", ["western", "stacked", "curvilinear"])
def test_areas_are_those_of_the_sphere(form):
    """Even with a hole at the equator."""
    data = FORMS[form](field([*range(-70, -30, 2), *range(30, 89, 2)], range(0, 360, 4), rows=2))
    grid = grid_of(data["a"], "time")
    lat = grid["nav_lat" if form == "curvilinear" else "lat"].broadcast_like(grid)
    cosines = np.cos(np.radians(lat.transpose(*grid.dims).values.ravel()))
    np.testing.assert_allclose(cell_areas(grid), cosines / cosines.mean(), rtol=2e-3)


def test_a_quiet_cell_or_a_gap_does_not_decide_a_score_and_pooled_errors_are_by_area():
    data = field((0.0, 30, 60), rows=300)
    data = data.merge(cgkn.sensors(data, "a", at={"lat": [0, 30, 60], "lon": [170, 190, 200]}))
    model, test = (
        fitted(data.isel(time=slice(200))),
        data.isel(time=slice(200, None)).copy(deep=True),
    )
    test["a"][:, 0, 1] = 1e-8 * (np.arange(100) == 5)
    test["a"][::10, 1, 1] = np.nan
    scores, counted = model.score(test), {"time": slice(model.settings["warm_up"], None)}
    assert scores.loc["cgkn", "da"] < 0.5
    assert scores.loc["persistence", "forecast"] < 1

    truth, areas = test["a"].isel(counted), np.cos(np.radians(test["lat"]))
    error = ((model.assimilate(test)["a"] - truth) ** 2).weighted(areas).mean() ** 0.5
    anomaly = ((truth - truth.mean("time")) ** 2).weighted(areas).mean() ** 0.5
    np.testing.assert_allclose(
        scores.loc["cgkn", ["rmse_a", "pooled"]], [error, error / anomaly], 0.01
    )


def monthly(stamp):
    edges = pd.date_range("2001", periods=201, freq="MS")
    stamps = {"middle": edges[:-1] + np.diff(edges) / 2, "end": edges[1:]}[stamp]
    data = field().assign(limits=(("time", "side"), np.column_stack([edges[:-1], edges[1:]])))
    return data.assign_coords(time=("time", stamps, {"bounds": "limits"}))


@pytest.mark.parametrize("form", ["middle", "end", "valid_time"])
def test_results_keep_the_time_axis(form, tmp_path):
    data = field().rename(time=form) if form == "valid_time" else monthly(form)
    time = data["a"].dims[0]
    data = data.merge(
        cgkn.sensors(data, "a", at={"lat": [0], "lon": [170]}), join="exact", compat="equals"
    )
    model = cgkn.fit(data, "sensor_1", "a", fields="a", cycles="year", method="anchored", **TOY)
    estimate = model.assimilate(data)
    xr.testing.assert_allclose(model.assimilate(data[model.observed])["a"], estimate["a"])
    model.save(tmp_path / "model")
    data.drop_encoding().to_netcdf(
        tmp_path / "data.nc", encoding={time: {"units": "hours since 2001-01-01"}}
    )
    files = [str(tmp_path / name) for name in ("model", "data.nc", "out.nc", "out.png")]
    assert main(["assimilate", *files[:2], "-o", files[2], "--plot", files[3]]) == 0
    early = data.isel({time: slice(190)})
    stream = model.stream()
    results = estimate, xr.load_dataset(files[2]), stream.update(early), model.forecast(early, 10)
    for result, rows in zip(results, (200, 200, 190, 10), strict=True):
        assert (result["a"] - data["a"]).shape == (rows, 3, 4)
        assert result["time"].size == rows
        if time == "time":
            np.testing.assert_array_equal(result["limits"], data["limits"].sel(time=result["time"]))


def test_results_keep_the_projection_and_the_cells_bounds(tmp_path):
    edges = ("lat", "side"), [[-2.5, 2.5], [2.5, 7.5], [7.5, 12.5]]
    data = field().assign(crs=((), 0, {"grid_mapping_name": "latitude_longitude"}), lat_bnds=edges)
    data["a"].attrs["grid_mapping"], data["lat"].attrs["bounds"] = "crs", "lat_bnds"
    data = data.merge(cgkn.sensors(data, "a", count=3))
    fitted(data).save(tmp_path / "model")
    data.to_netcdf(tmp_path / "data.nc")
    files = [str(tmp_path / name) for name in ("model", "data.nc", "out.nc")]
    assert main(["assimilate", *files[:2], "-o", files[2]]) == 0
    stored = xr.load_dataset(files[2], decode_coords=False)
    assert "coordinates" not in stored.attrs
    for result in (cgkn.load(files[0]).assimilate(data), stored):
        assert result["a"].attrs["grid_mapping"] == result["a_std"].attrs["grid_mapping"] == "crs"
        assert result["crs"].attrs["grid_mapping_name"] == "latitude_longitude"
        np.testing.assert_array_equal(result[result["lat"].attrs["bounds"]], edges[1])


def as_result(data):
    sensor = cgkn.sensors(data, "a", at={"lat": [5], "lon": [190]})["sensor_1"]
    return data.assign(
        a_std=0 * data["a"] + 1, sensor_1=sensor, sensor_1_std=0 * sensor, gap=0 * sensor
    )


@pytest.mark.parametrize("form", FORMS)
def test_every_form_is_drawn_as_one_map_with_its_sensor(form):
    data = field(rows=3)
    panel = cgkn.plot(as_result(cgkn.read(FORMS[form](data), fields="a"))).axes[0]
    cells, sensors = panel.collections
    np.testing.assert_array_equal(cells.get_array(), data["a"][-1])
    np.testing.assert_allclose(sensors.get_offsets(), [[190, 5]], atol=1e-3)


def test_stations_are_dots_at_their_places_or_else_are_named():
    stations = network().assign(a_std=network()["a"] * 0)
    assert [tick.get_text() for tick in cgkn.plot(stations).axes[0].get_xticklabels()] == [
        "101",
        "104",
        "9000",
    ]
    placed = stations.assign_coords(lat=("station", [50, 52, 57]), lon=("station", [1, 3, 8]))
    dots = cgkn.plot(placed).axes[0].collections[0]
    np.testing.assert_allclose(dots.get_offsets(), [[1, 50], [3, 52], [8, 57]])


def test_a_level_can_be_chosen():
    deep = xr.concat([field(rows=3), field(rows=3) + 50], pd.Index([0.0, 100], name="depth"))
    result = deep.assign(a_std=0 * deep["a"])
    for level in (90, "100", {"depth": 100}):
        drawn = cgkn.plot(result, level=level).axes[0].collections[0].get_array()
        np.testing.assert_array_equal(drawn, deep["a"][1, -1])
    with pytest.raises(cgkn.CGKNError, match="no depth 900"):
        cgkn.plot(result, level=900)
