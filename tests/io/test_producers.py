"""Files as archives and weather models write them, each against the plain values that it holds."""

import bz2
import gzip
import lzma
import os
import zipfile

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cgkn
from cgkn.io.units import conversion, conversion_for

HOURS = pd.date_range("2001", periods=6, freq="h", unit="us")
VALUES = np.array([1.5, 2.5, 2.0, 4.0, 3.5, 3.0])
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def through_file(data, **options):
    if isinstance(data, pd.DataFrame):
        data.to_csv("a.csv", index=False)
        return cgkn.read("a.csv", **options)
    data.to_netcdf("a.nc")
    return cgkn.read("a.nc", **options)


@pytest.mark.parametrize(
    ("columns", "shift"),
    [
        ({"time": HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"), "timezone": "Asia/Tokyo"}, 0),
        ({"time": HOURS.strftime("%Y-%m-%d %H:%M+02:00"), "tz": "EST"}, -2),
        ({"time_utc": HOURS, "timezone": "Asia/Tokyo"}, 0),
        ({"time": HOURS, "timezone": "Asia/Tokyo"}, -9),
        ({"time": HOURS, "utc_offset": 3}, -3),
        ({"time": HOURS, "zone": 3}, 0),
    ],
)
def test_a_zone_moves_only_stamps_that_are_in_it(columns, shift):
    found = through_file(pd.DataFrame(columns | {"a": VALUES}))
    np.testing.assert_array_equal(found["time"], HOURS + pd.Timedelta(hours=shift))


@pytest.mark.parametrize(
    "time",
    [
        {"time": ("time", np.arange(6), {"units": "hr since 2001-01-01"})},
        {"time": ("time", 60 * np.arange(6), {"units": "min since 2001-01-01"})},
        {"time": ("time", np.float32(18628 + np.arange(6) / 24), {"units": "d since 1950-01-01"})},
        {"Times": ("time", np.array(HOURS.strftime("%Y-%m-%d_%H:%M:%S"), "S19"))},
    ],
)
def test_times_are_read_however_they_are_stored(time):
    found = through_file(xr.Dataset({"a": ("time", VALUES)} | time))
    np.testing.assert_array_equal(found["time"], HOURS)


def test_forecasts_hold_at_their_valid_times_and_the_shortest_lead_counts():
    starts, leads = HOURS[:4:2], pd.to_timedelta([0, 1, 2, 3], "h")
    valid = ("time", "step"), starts.values[:, None] + leads.values, {"standard_name": "time"}
    coordinates = {"time": starts, "step": leads, "valid_time": valid}
    found = through_file(
        xr.Dataset({"a": (valid[0], [[0, 1, 2, 3], [10, 11, 12, 13]])}, coordinates)
    )
    np.testing.assert_array_equal(found["time"], HOURS)
    np.testing.assert_array_equal(found["a"], [0, 1, 10, 11, 12, 13])


def test_the_bounds_of_a_climatology_are_no_variable():
    time = "time", np.arange(6), {"units": "days since 2001-01-01", "climatology": "spans"}
    spans = ("time", "two"), np.c_[np.arange(6), 3000 + np.arange(6)]
    assert [*through_file(xr.Dataset({"a": ("time", VALUES), "spans": spans}, {"time": time}))] == [
        "a"
    ]


def test_places_for_each_time_are_kept_if_they_stay_and_noted_if_they_move(caplog):
    def nest(drift):
        lat = np.array([[0.1, 0.2]]) + drift * np.arange(6)[:, None]
        places = {"XLAT": (("time", "y"), lat, {"standard_name": "latitude", "units": "radian"})}
        return xr.Dataset({"a": (("time", "y"), np.c_[VALUES, VALUES])}, places | {"time": HOURS})

    np.testing.assert_allclose(through_file(nest(0), fields="a")["XLAT"], np.degrees([0.1, 0.2]))
    assert "moves" not in caplog.text
    assert "XLAT" not in through_file(nest(0.01), fields="a").variables
    assert "The grid moves" in caplog.text


@pytest.mark.parametrize(
    ("name", "flags", "attrs", "options"),
    [
        (
            "status",
            [1, 4, 1, 1, 9, 2],
            {"flag_values": [1, 2, 4, 9], "flag_meanings": "pass not_evaluated fail missing"},
            {},
        ),
        (
            "status",
            [0, 3, 1, 0, 4, 1],
            {"flag_masks": [1, 2, 4], "flag_meanings": "day sensor_failure bad_fit"},
            {},
        ),
        (
            "quality_level",
            [5, 1, 4, 5, 0, 5],
            {"flag_values": [0, 1, 4, 5], "flag_meanings": "no_data bad_data acceptable best"},
            {},
        ),
        ("a_QC", np.array([*"141132"], "S1"), {}, {"good_flags": [1, 2]}),
    ],
)
def test_flagged_values_are_gaps(name, flags, attrs, options):
    linked = {"ancillary_variables": name} if name == "status" else {}
    data = xr.Dataset(
        {"a": ("time", VALUES, linked), name: ("time", flags, attrs)}, {"time": HOURS}
    )
    found = through_file(data, **options)["a"]
    np.testing.assert_array_equal(found, np.where([0, 1, 0, 0, 1, 0], np.nan, VALUES))
    np.testing.assert_array_equal(through_file(data, good_flags="none")["a"], VALUES)


def test_flags_of_an_unknown_scheme_get_a_note_that_names_the_option(caplog):
    table = pd.DataFrame({"time": HOURS, "a": VALUES, "b": VALUES, "a_flag": [*"AXAAAA"]})
    assert through_file(table)["a"].notnull().all()
    assert "--good-flags" in caplog.text
    found = through_file(table, good_flags="A")
    assert (int(found["a"].isnull().sum()), int(found["b"].isnull().sum())) == (1, 0)


@pytest.mark.parametrize("dims", [("x", "time", "y"), ("time", "y"), ("x",), ("y", "x")])
def test_flags_are_matched_by_their_dimensions(dims):
    a = xr.DataArray(np.ones((6, 3, 3)), {"time": HOURS}, ("time", "y", "x"))
    bad = np.random.default_rng(0).random([a.sizes[dim] for dim in dims]) < 0.4
    meanings = {"flag_values": [0, 1], "flag_meanings": "good data, bad data"}
    flags = xr.DataArray(bad.astype("i1"), dims=dims, attrs=meanings)
    data = xr.Dataset({"a": a.assign_attrs(ancillary_variables="status, other"), "status": flags})
    assert bad.any()
    np.testing.assert_array_equal(through_file(data, fields="a")["a"], a.where(flags == 0))


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_meanings": "not bad at_all failed"},
        {"flag_meanings": "good bad worst", "flag_masks": [3, 3]},
    ],
)
def test_meanings_that_do_not_pair_with_the_flags_are_not_guessed(attrs, caplog):
    meanings = {"flag_values": [0, 1, 2]} | attrs
    variables = {"a": ("time", VALUES), "a_qc": ("time", [0, 1, 2] * 2, meanings)}
    assert through_file(xr.Dataset(variables, {"time": HOURS}))["a"].notnull().all()
    assert "--good-flags" in caplog.text


def test_several_flags_for_one_value_get_a_note(caplog):
    flags = ("time", "test"), np.eye(6, 2), {"flag_values": [0, 1], "flag_meanings": "good bad"}
    variables = {"a": ("time", VALUES, {"ancillary_variables": "tests"}), "tests": flags}
    np.testing.assert_array_equal(cgkn.read(xr.Dataset(variables, {"time": HOURS}))["a"], VALUES)
    assert "'tests' have dimensions that no variable has" in caplog.text


def test_a_missing_value_may_be_written_as_text():
    xr.Dataset({"a": ("time", VALUES)}, {"time": HOURS}).to_netcdf("a.nc")
    with netCDF4.Dataset("a.nc", "a") as file:
        file["a"].setncattr_string("missing_value", "2.5")
    np.testing.assert_array_equal(cgkn.read("a.nc")["a"], np.where(VALUES == 2.5, np.nan, VALUES))


def test_an_unsigned_variable_has_its_missing_value():
    with netCDF4.Dataset("a.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("time", 3)
        file.createVariable("a", "i2", "time").set_auto_maskandscale(False)
        file["a"].setncatts(
            {"_Unsigned": "true", "missing_value": np.int16(-2), "scale_factor": 0.5}
        )
        file["a"][:] = np.uint16([40_000, 65_534, 8]).view("i2")
    np.testing.assert_array_equal(cgkn.read("a.nc")["a"], [20_000, np.nan, 4])


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF4"]
)
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_a_truncated_file_is_refused(kind, unlimited):
    data = xr.Dataset({"a": (("time", "x"), np.ones((50, 20)))}, {"time": np.arange(50.0)})
    data.to_netcdf("a.nc", format=kind, engine="netcdf4", unlimited_dims=unlimited)
    assert cgkn.read("a.nc", fields="a")["a"].sum() == 1000
    os.truncate("a.nc", os.path.getsize("a.nc") - (1000 if "DATA" in kind else 8))
    with pytest.raises(cgkn.CGKNError, match="Fetch it again"):
        cgkn.read("a.nc", fields="a")


def zipped(raw):
    with zipfile.ZipFile("b", "w") as archive:
        archive.writestr("folder/a.csv", raw)
    with open("b", "rb") as file:
        return file.read()


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_compressed_text_is_read_and_a_cut_file_refused(compress, tmp_path):
    raw = compress(pd.DataFrame({"time": HOURS, "a": VALUES}).to_csv(index=False).encode())
    (tmp_path / "a").write_bytes(raw)
    np.testing.assert_array_equal(cgkn.read("a")["a"], VALUES)
    (tmp_path / "a").write_bytes(raw[:-12])
    with pytest.raises(cgkn.CGKNError):
        cgkn.read("a")


def two_stations(**columns):
    lines = {"time": HOURS[:3].repeat(2), "station": ["007", "012"] * 3, "a": VALUES}
    return pd.DataFrame(lines | columns)


def test_a_station_keeps_its_name_and_its_latest_place():
    found = through_file(two_stations(lat=[5, 7, 5, 7, 5.001, 7], lng=[1, 2] * 3), fields="a")
    assert found["station"].values.tolist() == ["007", "012"]
    assert found["lat"].values.tolist() == [5.001, 7]


def test_a_column_of_parameters_has_units_line_by_line():
    lines = {
        "time": HOURS[:2].repeat(2),
        "Parameter": ["t", "p"] * 2,
        "Value": [20, 990, 294.15, 99_500],
    }
    found = through_file(pd.DataFrame(lines | {"unit": ["degC", "hPa", "K", "Pa"]}))
    np.testing.assert_allclose([found["t"], found["p"]], [[20, 21], [990, 995]])
    assert found["p"].attrs["units"] == "hPa"


def test_units_in_a_header_are_split_off_unless_the_whole_name_is_asked_for():
    table = pd.DataFrame({"time (UTC)": HOURS, "a (m s-1)": VALUES})
    assert through_file(table)["a"].attrs["units"] == "m s-1"
    rows = pd.DataFrame(
        np.random.default_rng(0).standard_normal((200, 2)), columns=["a (m)", "b (m)"]
    )
    rows["time (UTC)"] = pd.date_range("2001", periods=200)
    model = cgkn.fit(rows, "a (m)", "b (m)", method="anchored", steps=2, folds=0, progress=False)
    assert "b (m)" in model.assimilate(rows[["time (UTC)", "a (m)"]])


def stations_as(layout):
    """The two stations, in each of CF's layouts for time series."""
    about = {
        "code": ("instance", ["007", "012"], {"cf_role": "timeseries_id"}),
        "y": ("instance", [5.0, 7.0], NORTH),
        "x": ("instance", [1.0, 2.0], EAST),
    }
    by_station, times = VALUES.reshape(3, 2).T, np.tile(HOURS[:3], (2, 1))
    samples = {
        "incomplete": {
            "a": (("instance", "obs"), by_station),
            "time": (("instance", "obs"), times),
        },
        "contiguous": {
            "a": ("obs", by_station.ravel()),
            "time": ("obs", times.ravel()),
            "row_size": ("instance", [3, 3], {"sample_dimension": "obs"}),
        },
        "indexed": {
            "a": ("obs", VALUES),
            "time": ("obs", times.T.ravel()),
            "index": ("obs", [0, 1] * 3, {"instance_dimension": "instance"}),
        },
    }
    return xr.Dataset(about | samples[layout], attrs={"featureType": "timeSeries"})


@pytest.mark.parametrize("layout", ["incomplete", "contiguous", "indexed"])
def test_time_series_in_any_layout_become_a_field_of_stations(layout):
    found = through_file(stations_as(layout), fields="a")
    np.testing.assert_array_equal(found["a"], VALUES.reshape(3, 2))
    assert found["station"].values.tolist() == ["007", "012"]
    assert found["latitude"].values.tolist() == [5, 7]


@pytest.mark.parametrize("kind", ["nc", "csv"])
def test_files_of_one_station_each_become_a_field_of_stations(kind):
    expected = VALUES[:, None] + [0, 1]
    expected[0, 1] = np.nan
    for i, name in enumerate(["007", "012"]):
        about = {"station_code": name, "latitude": 5.0 + i, "longitude": 20.0}
        own = xr.Dataset({"a": ("time", expected[i:, i])}, {"time": HOURS[i:]} | about)
        own.to_netcdf(f"{name}.nc")
        own.to_dataframe().to_csv(f"{name}.csv")
    forcing = pd.DataFrame({"time": HOURS, "wind": VALUES})
    found = cgkn.read([f"0*.{kind}", forcing], fields="a")
    np.testing.assert_array_equal(found["a"], expected)
    np.testing.assert_array_equal(found["wind"], VALUES)
    assert found[found["a"].dims[1]].values.tolist() == ["007", "012"]
    assert found["latitude"].values.tolist() == [5, 6]


def test_files_of_one_mooring_each_become_a_field_of_their_depths():
    def mooring(lon, depths):
        place = {"time": HOURS, "depth": depths, "lat": [0.0], "lon": [lon]}
        sea = VALUES[:, None, None, None] + lon - np.array(depths)[:, None, None]
        return xr.Dataset({"a": ([*place], sea), "wind": ("time", VALUES * lon)}, place)

    moorings = [mooring(220.0, [1, 20]), mooring(250.0, [1, 40, 80]), mooring(190.0, [5])]
    found = cgkn.read([*moorings, mooring(265.0, [1]).drop_vars("a")], fields="a")
    assert found["a"]["depth"].values.tolist() == [5, 1, 20, 1, 40, 80]
    assert found["a"]["longitude"].values.tolist() == [190, 220, 220, 250, 250, 250]
    expected = np.add.outer(VALUES, [185, 219, 200, 249, 210, 170])
    np.testing.assert_array_equal(found["a"], expected)
    np.testing.assert_array_equal(found["wind_4"], VALUES * 265)
    with pytest.raises(cgkn.CGKNError, match="different values"):
        cgkn.read([own.rename(depth="band") for own in (moorings[0], mooring(250.0, [1, 20]))])


@pytest.mark.parametrize("depth", [1.0, [1.0, 20.0]])
def test_a_station_may_have_a_file_for_each_variable_and_period(depth):
    times = pd.date_range("2001", periods=6, freq="8h")
    axes = {"time": times, "station": ["A", "B"], "depth": [1.0, 20.0]}
    a = xr.DataArray(np.random.default_rng(0).random((6, 2, 2)), axes).sel(depth=depth)
    whole = xr.Dataset({"a": a, "b": -a})

    def files(*periods):
        return [
            whole[[name]].sel(station=station).isel(time=period)
            for period in periods
            for station in "BA"
            for name in "ab"
        ]

    overlapping = cgkn.read(files(slice(3, None), slice(4)), fields=["a", "b"])
    np.testing.assert_array_equal(overlapping["b"], -a.values.reshape(6, -1))
    averaged = cgkn.read(files(slice(2), slice(2, None)), fields="a", step="1D")
    np.testing.assert_allclose(averaged["a"], a.values.reshape(2, 3, -1).mean(1))
    with pytest.raises(cgkn.CGKNError, match="different values of 'a' at 2001-01-02 16"):
        cgkn.read([*files(slice(None)), files([5])[0] + 1])


def test_files_that_overlap_need_agree_only_to_single_precision():
    own = xr.Dataset({"a": ("time", VALUES / 3)}, {"time": HOURS})
    found = cgkn.read([own.isel(time=slice(4)), own.astype("f4").isel(time=slice(2, None))])
    np.testing.assert_allclose(found["a"], VALUES / 3, rtol=1e-7)


def test_scattered_values_of_several_files_are_averaged_together_at_the_surface():
    ship = pd.DataFrame({"time": HOURS[:3], "x": [0, 0, 1], "a": [1.0, 2, 7]})
    cast = pd.DataFrame({"time": HOURS[4], "x": 0, "depth": [0, 1, 50], "a": [np.nan, 6, -9]})
    found = cgkn.read([ship, cast], fields="a", grid={"x": [0, 1]}, step="1D")
    assert found["a"].values.tolist() == [[3, 7]]


def test_a_step_averages_a_field_on_its_own_grid_and_across_the_ends_of_files():
    data = xr.Dataset({"a": (("time", "x"), VALUES[:, None] * [1, 2]), "b": ("time", VALUES)})
    data = data.assign_coords(time=pd.date_range("2001", periods=6, freq="8h"))
    files = [data.isel(time=slice(2)), data.isel(time=slice(2, None))]
    found = cgkn.read(files, fields="a", step="1D")
    for name, expected in data.resample(time="1D").mean().items():
        np.testing.assert_allclose(found[name], expected)
    for name in data:
        with pytest.raises(cgkn.CGKNError, match=f"different values of '{name}'"):
            cgkn.read([data[[name]], data[[name]] + 1], step="1D")


def test_ragged_stations_with_clocks_of_their_own_share_a_step():
    stations = {
        "count": ("station", [3, 3], {"sample_dimension": "obs"}),
        "name": ("station", ["A", "B"], {"cf_role": "timeseries_id"}),
    }
    times = pd.date_range("2001", periods=6, freq="12h")[[0, 2, 4, 1, 3, 5]]
    data = xr.Dataset(stations | {"a": ("obs", VALUES), "time": ("obs", times)})
    found = through_file(data, fields="a", step="1D")["a"]
    np.testing.assert_array_equal(found, VALUES.reshape(2, 3).T)


def test_a_plain_table_keeps_its_column_of_degrees_west():
    table = pd.DataFrame({"time": HOURS, "lon (deg W)": VALUES})
    np.testing.assert_array_equal(through_file(table)["lon (deg W)"], VALUES)


def test_files_of_the_same_station_must_still_agree():
    own = xr.Dataset({"a": ("time", VALUES)}, {"time": HOURS, "station": "007"})
    with pytest.raises(cgkn.CGKNError, match="different values"):
        cgkn.read([own, own + 1])


def test_files_in_different_units_are_joined_in_one():
    data = xr.Dataset({"a": ("time", VALUES, {"units": "degC"})}, {"time": HOURS})
    later = data.isel(time=slice(3, None))
    later["a"] = (later["a"] + 273.15).assign_attrs(units="K")
    np.testing.assert_allclose(cgkn.read([data.isel(time=slice(3)), later])["a"], VALUES)


def test_conversions_are_the_textbook_ones_and_an_anomaly_takes_no_offset():
    assert conversion("degF", "°C")(212.0) == pytest.approx(100)
    assert conversion("knots", "m s-1")(1.0) == pytest.approx(1852 / 3600)
    assert conversion("m", "K") is None
    assert conversion("PSU?", "1") is None
    assert conversion_for("a", VALUES[:, None], "K", "degC", (-3, 3)) == (1, 0)


@pytest.mark.parametrize(
    ("units", "boiling"),
    [("Degrees Celsius", 100), ("deg. C", 100), ("ºC", 100), ("degrees K", 373.15), ("F", 212)],
)
def test_a_temperature_may_be_spelt_in_words(units, boiling):
    assert conversion(units, "kelvin")(boiling) == pytest.approx(373.15)


def test_a_flux_with_a_direction_is_no_level_and_has_its_flags():
    about = {"units": "W m-2", "positive": "down"}
    data = xr.Dataset({"q": ("time", [1.0, 2, 3], about), "q_qc": ("time", [1, 4, 1])})
    np.testing.assert_array_equal(cgkn.read(data, good_flags="1")["q"], [1, np.nan, 3])


def test_an_angle_gets_a_note(caplog):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"speed": rng.random(200), "wind_dir": 360 * rng.random(200)})
    cgkn.fit(data, "speed", method="anchored", steps=2, folds=0, progress=False)
    assert "'wind_dir' seems to be an angle" in caplog.text
