"""Observations in each producer's form give what their plain table gives."""

import os
import sys
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, rough_field

import cgkn
from cgkn.cli import main

pytestmark = pytest.mark.xdist_group("sources")
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}
ABOUT = {"units": "degC", "standard_name": "sea_water_temperature"}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sea(rows):
    t, z, y, x = np.ogrid[:rows, :2, :3, :4]
    values = 20 - 8 * z - 2 * y + np.sin(t / 3 + x / 2) + np.cos(t / 7 + y + z)
    values += 0.05 * np.random.default_rng(0).standard_normal(values.shape)
    places = {
        "depth": ("depth", [0.0, 100], {"units": "m"}),
        "lat": [0.0, 5, 10],
        "lon": [0.0, 90, 180, 270],
    }
    times = {"time": pd.date_range("2001", periods=rows)}
    return xr.Dataset({"a": (("time", *places), values, ABOUT)}, times | places)


def surface(rows):
    return sea(rows).isel(depth=0, drop=True)


def lines_of(data):
    return data.to_dataframe().reset_index()


@pytest.fixture(scope="module")
def deep():
    return cgkn.fit(sea(200), fields="a", method="closed_loop", **TOY)


@pytest.fixture(scope="module")
def model():
    return cgkn.fit(surface(200), fields="a", method="closed_loop", **TOY)


def assert_same(model, given, plain, **options):
    if isinstance(given, xr.Dataset):
        given.to_netcdf("a.nc")
        given = "a.nc"
    options = {"error": 0.1, "quality_control": False} | options
    found, wanted = (model.assimilate(own, **options) for own in (given, plain))
    for name in ("a", "a_std"):
        np.testing.assert_allclose(found[name], wanted[name], atol=1e-5)


def casts():
    """Two floats each take five profiles of two levels."""
    return lines_of(
        sea(5).sel(lat=[5], lon=[90, 180]).transpose("lon", "time", "lat", "depth")["a"]
    )


def test_profiles_with_other_names_units_and_direction(deep):
    lines = casts()
    levels = ("N_PROF", "N_LEVELS")
    data = xr.Dataset(
        {
            "TEMP": (levels, lines["a"].values.reshape(10, 2) + 273.15, ABOUT | {"units": "K"}),
            "ALT": (
                levels,
                -lines["depth"].values.reshape(10, 2) / 1e3,
                {"positive": "up", "units": "km"},
            ),
            "JULD": ("N_PROF", lines["time"][::2], {"standard_name": "time"}),
            "Y": ("N_PROF", lines["lat"][::2], NORTH),
            "X": ("N_PROF", lines["lon"][::2], EAST),
        }
    )
    assert_same(deep, data, lines)


def test_ragged_profiles_along_trajectories(deep):
    lines = casts()
    data = xr.Dataset(
        {
            "a": ("obs", lines["a"]),
            "PRES": ("obs", lines["depth"], {"axis": "Z", "units": "dbar"}),
            "count": ("profile", [2] * 10, {"sample_dimension": "obs"}),
            "float": ("profile", [0] * 5 + [1] * 5, {"instance_dimension": "trajectory"}),
            "time": ("profile", lines["time"][::2]),
            "lat": ("trajectory", [5.0, 5.0]),
            "lon": ("trajectory", [90.0, 180.0]),
        }
    )
    assert_same(deep, data, lines)


def test_a_level_that_is_a_scalar(deep):
    level = sea(5).sel(depth=100)
    assert_same(deep, level, lines_of(level))


def test_a_model_of_the_surface_takes_the_top_of_a_profile(model, caplog):
    lines = casts()
    top = lines[lines["depth"] == 0].drop(columns="depth")
    assert_same(model, lines, top)
    assert "has no depth, so it takes the 10 of 20" in caplog.text
    assert_same(model, sea(5), surface(5))


@pytest.mark.parametrize("vertical", [{"axis": "Z"}, {"units": "decibar"}])
def test_profiles_whose_pressure_and_flags_go_by_the_producers_names(model, vertical, capsys):
    lines = casts()
    flags = np.where(lines.index == 2, b"4", b"1")
    columns = {"TEMP": lines["a"] + 5 * (flags == b"4"), "TEMP_QC": flags, "PRES": lines["depth"]}
    data = xr.Dataset(
        {k: (("prof", "z"), np.reshape(np.asarray(v), (10, 2))) for k, v in columns.items()}
    )
    top = lines[::2].drop(columns="depth")
    data = data.assign({k: ("prof", top[k].values) for k in ("time", "lat", "lon")})
    data["TEMP"].attrs, data["PRES"].attrs = ABOUT, vertical
    data.to_netcdf("a.nc")
    model.save("model")
    options = ["--error", "0.1", "--good-flags", "1", "--no-quality-control", "-o", "out.nc"]
    assert main(["assimilate", "model", "a.nc", *options]) == 0
    left = pd.concat([top.drop(2), lines[3:4].drop(columns="depth")])
    wanted = model.assimilate(left, error=0.1, quality_control=False)
    np.testing.assert_allclose(xr.load_dataset("out.nc")["a"], wanted["a"], atol=1e-4)
    assert main(["inspect", "a.nc"]) == 0
    assert "4 cell" in capsys.readouterr().out


CODES = {"flag_values": [1, 4], "flag_meanings": "not_failed failed"}


@pytest.mark.parametrize(
    ("name", "good", "bad", "attrs"),
    [
        ("time_qc", 1, 4, CODES),
        ("fix", 1, 4, CODES),
        ("qc_a", 1, 4, CODES),
        ("a_qc", b"Z", b"B", {"flag_values": "Z B", "flag_meanings": "good_data bad_data"}),
        ("a_qc", "fine", "Suspect", {}),
    ],
)
def test_flags_may_be_of_the_time_or_the_place_and_be_letters_or_words(
    model, name, good, bad, attrs
):
    lines = lines_of(surface(3))
    points = xr.Dataset({k: ("obs", own.to_numpy()) for k, own in lines.items()})
    points["lat"].attrs["ancillary_variables"] = "fix"
    points[name] = "obs", np.where(lines.index == 7, bad, good), attrs
    assert_same(model, points, lines.drop(7))


def test_a_point_without_a_time_costs_only_itself(model):
    lines = lines_of(surface(3))
    points = xr.Dataset({k: ("obs", own.to_numpy()) for k, own in lines.items()})
    points["time"] = points["time"].where(np.arange(len(lines)) != 7)
    assert_same(model, points, lines.drop(7))


def test_a_line_of_a_feed_without_a_time_takes_its_variable_with_it(model):
    lines = lines_of(surface(3)).rename(columns={"a": "value"}).assign(variable="a", duration="1D")
    garbled = lines.assign(time=lines["time"].astype(str).mask(lines.index == 7, "2001-13-45"))
    found, wanted = (model.stream().update(own, error=0.1) for own in (garbled, lines.drop(7)))
    np.testing.assert_allclose(found["a"], wanted["a"])


def test_two_variables_that_could_be_the_models_are_named(model, caplog):
    data = surface(3).rename(a="raw")
    with pytest.raises(cgkn.CGKNError):
        model.assimilate(data.assign(adjusted=data["raw"]))
    assert "raw, adjusted could each be 'a'" in caplog.text


def test_a_table_with_hemispheres_and_seconds_since_a_date(model):
    lines = lines_of(surface(4).sel(lat=[5], lon=[90, 270]))
    seconds = (lines["time"] - pd.Timestamp("1970")).dt.total_seconds()
    spelt = lines.assign(time=seconds, lat="5.0 N", lon=lines["lon"].map({90: "90E", 270: "90°W"}))
    header = "time,lat,lon,a\nseconds since 1970-01-01T00:00:00Z,,,degC\n"
    with open("a.csv", "w", encoding="utf-8") as file:
        file.write(header + spelt.to_csv(index=False, header=False))
    assert_same(model, "a.csv", lines)


def test_padded_trajectories_and_a_mooring(model):
    lines = lines_of(surface(6).sel(lat=[5], lon=[90, 180])).sort_values("lon")[:-2]
    padded = lines.reset_index(drop=True).reindex(range(12))
    tracks = xr.Dataset(
        {k: (("drifter", "obs"), v.values.reshape(2, 6)) for k, v in padded.items()}
    )
    assert_same(model, tracks, lines)
    mooring = surface(6).sel(lat=5, lon=90)
    assert_same(model, mooring, lines_of(mooring))


def points(lines):
    return xr.Dataset({k: ("obs", own.values) for k, own in lines.items()})


def test_longitudes_towards_the_west_and_hemispheres_in_columns_of_their_own(model):
    lines = lines_of(surface(4).sel(lon=[90, 270]))
    west = 360 - lines["lon"].values
    assert_same(model, points(lines).assign(lon=("obs", west, {"units": "degrees_west"})), lines)
    assert_same(model, lines.assign(lon=west).rename(columns={"lon": "lon (degrees_W)"}), lines)
    signed = ("obs", -west, {"units": "degrees_west"})
    assert_same(model, points(lines).assign(lon=signed), lines)
    apart = lines.assign(lon=90.0)
    apart.insert(3, "EW", lines["lon"].map({90: "E", 270: "W"}))
    assert_same(model, apart, lines)


def test_a_depth_is_known_by_its_standard_name_and_comes_before_a_pressure(deep):
    lines = casts()
    below = ("obs", lines["depth"] / 1000, {"standard_name": "depth", "units": "km"})
    pressure = ("obs", 0.5 * lines["depth"], {"units": "dbar"})
    assert_same(deep, points(lines).drop_vars("depth").assign(below=below, p=pressure), lines)


def test_scattered_observations_can_be_inspected(capsys):
    lines = lines_of(surface(4))
    lines["time"] -= pd.to_timedelta(lines.index**2, "s")
    lines.to_csv("a.csv", index=False)
    points(lines).to_netcdf("a.nc")
    for path in ("a.csv", "a.nc"):
        assert main(["inspect", path]) == 0
        text = capsys.readouterr().out
        assert f"{lines['time'].min()} to {lines['time'].max()}, 48 rows" in text
        assert "--step and --grid" in text
    lines[["time", "a"]].to_csv("a.csv", index=False)
    assert main(["inspect", "a.csv"]) != 0
    lines.loc[0, "a"] = -999
    points(lines).assign_attrs(missing_codes="kept").to_netcdf("b.nc")
    assert main(["inspect", "b.nc"]) == 0
    assert "-999" in capsys.readouterr().out


def test_a_drifting_mooring_is_at_its_precise_place(model):
    lines = lines_of(surface(4).sel(lat=[5], lon=[90, 180]))
    longitude = {"standard_name": "longitude"}
    nominal = {"lon": ((), 90.0, longitude | {"axis": "X"})}
    precise = {"precise_lon": ("obs", lines["lon"].replace(90, np.nan).values, longitude)}
    mooring = points(lines).assign(nominal | precise).assign_attrs(featureType="timeSeries")
    assert_same(model, mooring, lines)


def test_of_several_latitudes_the_one_that_is_a_coordinate_counts(model):
    lines = lines_of(surface(4))
    latitudes = {"y": ("obs", lines["lat"], NORTH), "y_satellite": ("obs", 0 * lines["lat"], NORTH)}
    assert_same(model, points(lines).drop_vars("lat").assign(latitudes).set_coords("y"), lines)


def test_a_track_whose_places_have_dimensions_of_their_own(model):
    lines = lines_of(surface(6)).iloc[::13].reset_index(drop=True)
    meanings = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    track = xr.Dataset(
        {
            "a": (("TIME", "DEPTH"), lines[["a"]].values),
            "POSITION_QC": ("POSITION", [1, 1, 4, 1, 1, 1], meanings),
        },
        {name.upper(): lines[name].values for name in ("time", "lat", "lon")},
    )
    assert_same(model, track, lines.drop(2))


def test_a_time_that_was_never_written_costs_only_its_line(model):
    lines = lines_of(surface(4))
    days = np.where(lines.index == 5, netCDF4.default_fillvals["f8"], lines["time"].dt.day - 1)
    unwritten = points(lines).assign(time=("obs", days, {"units": "days since 2001-01-01"}))
    unwritten["time"].encoding["_FillValue"] = None
    assert_same(model, unwritten, lines.drop(5))


def test_swaths_with_places_of_their_own(model):
    passes = [surface(3).isel(time=[day], lon=slice(day, day + 2)) for day in range(3)]
    for day, own in enumerate(passes):
        lat, lon = np.meshgrid(own["lat"], own["lon"], indexing="ij")
        places = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon), "time": own["time"]}
        xr.Dataset({"a": (("time", "j", "i"), own["a"].values)}, places).to_netcdf(f"pass{day}.nc")
    assert_same(model, "pass*.nc", pd.concat(map(lines_of, passes)))


def test_erddap_tables_in_other_units(model):
    lines = lines_of(surface(4))
    theirs = lines.assign(a=1.8 * lines["a"] + 32)
    names = ["time (UTC)", "latitude (degrees_north)", "longitude (degrees_east)", "a (degF)"]
    theirs.set_axis(names, axis=1).to_csv("a.csvp.gz", index=False)
    assert_same(model, "a.csvp.gz", lines)
    header = "time,latitude,longitude,a\nUTC,degrees_north,degrees_east,degF\n"
    with open("a.csv", "w") as file:
        file.write(header + theirs.to_csv(index=False, header=False))
    assert_same(model, "a.csv", lines)
    metadata = '*GLOBAL*,Conventions,"CF-1.6, NCCSV-1.1"\na,units,degF\n*END_METADATA*\n'
    Path("a.nccsv").write_text(metadata + theirs.to_csv(index=False) + "*END_DATA*\n")
    assert_same(model, "a.nccsv", lines)


def test_ordinary_dates_for_a_model_without_leap_days():
    model = cgkn.fit(
        surface(200).convert_calendar("noleap"), fields="a", method="closed_loop", **TOY
    )
    assert_same(model, lines_of(surface(4)), surface(4).convert_calendar("noleap"))


@pytest.mark.parametrize("column", ["value", "lat", "lon"])
def test_a_code_in_any_column_costs_only_its_line(model, column):
    lines = lines_of(surface(5)).melt(["time", "lat", "lon"])
    faulty = lines.copy()
    faulty.loc[30, column] = -999
    assert_same(model, faulty, lines.drop(30))


def test_a_code_among_the_errors_leaves_that_one_unstated(model):
    lines = lines_of(surface(5)).assign(sigma=[0.1] * 59 + [-999])
    assert_same(model, lines, lines.replace(-999, np.nan), error="sigma")


def test_a_reading_that_two_tables_share_counts_once(model):
    lines = lines_of(surface(5))
    assert_same(model, [lines[:40], lines[20:]], lines)
    lines["lon"] += 0.1
    single = lines.astype({"a": "f4", "lon": "f4"})
    assert_same(model, [lines[:40], single[20:]], lines)


def test_a_wrong_year_is_left_out(model, caplog):
    lines = lines_of(surface(20))
    faulty = lines.assign(time=lines["time"].mask(lines.index == 100, pd.Timestamp("2010-01-09")))
    assert_same(model, faulty, lines.drop(100))
    assert "2010-01-09" in caplog.text


def test_a_batch_of_bad_readings_is_rejected_and_equal_pixels_are_not(model):
    good = lines_of(surface(30))
    bad = good.iloc[[245] * 6].assign(a=lambda own: own["a"] + 8 + np.arange(6) / 50)
    flags = model.assimilate(pd.concat([good, bad]), error=0.05)["set_aside"]
    assert flags[-6:].all()
    assert not model.assimilate(pd.concat([good] * 20), error=0.2)["set_aside"].any()


def test_in_a_stream_a_correction_replaces_and_a_repeat_changes_nothing(model):
    right, stream = lines_of(surface(5)), model.stream(quality_control=False)
    stream.update(right.assign(a=right["a"] + (right.index == 59)), error=0.1)
    wanted = model.assimilate(right, error=0.1, quality_control=False)["a"][-1]
    np.testing.assert_allclose(stream.update(right[59:], error=0.1)["a"][0], wanted)
    assert stream.update(right[55:], error=0.1).sizes["time"] == 0


def test_a_stream_takes_a_table_that_is_sorted_by_ship(model):
    first, second = (lines_of(surface(60).sel(lat=[5], lon=[lon])) for lon in (90, 180))
    lines = pd.concat([first[:8], first[55:], second[:20]])
    found, wanted = (
        model.stream().update(own, error=0.1) for own in (lines, lines.sort_values("time"))
    )
    np.testing.assert_allclose(found["a"], wanted["a"])


def test_a_station_is_found_by_its_name_with_leading_zeros():
    data = surface(200).isel(lat=0, drop=True).rename(lon="station")
    lines = lines_of(data.assign_coords(station=["007", "012", "7", "A4"]))
    model = cgkn.fit(lines, fields="a", method="closed_loop", **TOY)
    lines[lines["station"] == "007"][:20].to_csv("a.csv", index=False)
    found = model.assimilate("a.csv", error=0.01)["a"].sel(station="007")
    np.testing.assert_allclose(found, data["a"][:20, 0], atol=0.05)


def test_a_scheduled_job_with_nothing_new_writes_a_new_csv_and_clears_up(model, tmp_path):
    model.save("model")
    lines_of(surface(3)).to_csv("a.csv", index=False)
    old, recent = (tmp_path / f".second.csv.{digit * 8}.partial" for digit in "01")
    for partial, age in ((old, 7 * 86_400), (recent, 60)):
        partial.touch()
        os.utime(partial, (time.time() - age,) * 2)
    for name in ("first", "second"):
        assert main(f"assimilate model a.csv --error 0.1 --state s -o {name}.csv".split()) == 0
    assert pd.read_csv("second.csv").empty
    assert (old.exists(), recent.exists()) == (False, True)


def peak_bytes(call):
    tracemalloc.start()
    try:
        return call(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_pixel_takes_little_memory(model):
    fine = {"lat": np.linspace(0, 10, 100), "lon": np.linspace(0, 270, 100)}
    images = [surface(rows).interp(fine).astype("f4") for rows in (30, 90)]
    few, many = (peak_bytes(lambda own=own: model.assimilate(own, error=1))[1] for own in images)
    assert (many - few) / (60 * 100 * 100) < 100


def test_an_outage_takes_little_more_memory_than_its_result():
    data, sizes = rough_field(600, 60, 60), []
    model = cgkn.fit(data, fields="a", method="closed_loop", modes=48, **TOY)
    for gap in (1500, 4500):
        lines = lines_of(data.isel(time=slice(4)))
        lines.loc[120:, "time"] += gap
        found, peak = peak_bytes(lambda lines=lines: model.assimilate(lines, error=0.1))
        sizes.append(np.array([peak, found.nbytes]))
    peak, result = sizes[1] - sizes[0]
    assert peak < 5 * result


@pytest.mark.parametrize("method", ["anchored", "paper", "closed_loop"])
def test_threads_may_share_a_model(series, method):
    model = cgkn.fit(series[:400], "a", method=method, **TOY | {"validation": 0.0})
    parts = [
        series[["a"]][first : first + 60].mask(series[first : first + 60] > 1.2)
        for first in range(8)
    ]

    def work(part):
        return model.assimilate(part, smooth=True)["c"].values, model.forecast(part, 9)[
            "c_std"
        ].values

    wanted, interval = [*map(work, parts)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = [*pool.map(work, parts)]
    finally:
        sys.setswitchinterval(interval)
    np.testing.assert_equal(found, wanted)


def without_rows(form):
    lines = lines_of(surface(0))
    if form == "frame":
        return lines
    if form == "netcdf":
        lines.to_xarray().drop_vars("index").to_netcdf("none")
    else:
        Path("none").write_text(lines.to_csv(index=False) if form == "header" else "")
    return "none"


@pytest.mark.parametrize("form", ["frame", "netcdf", "header", "blank"])
def test_a_source_without_rows_is_left_out_among_others(form, model, caplog):
    lines, nothing = lines_of(surface(6)), without_rows(form)
    sources = [lines[:36], nothing, lines[36:]]
    assert_same(model, sources, lines)
    assert "no rows" in caplog.text
    found, wanted = (model.stream().update(own, error=0.1) for own in (sources, lines))
    assert len(wanted)
    assert found.equals(wanted)
    for given, runs in [(nothing, None), (sources, True)]:
        with pytest.raises(cgkn.CGKNError, match="no rows"):
            model.assimilate(given, runs=runs)
