"""NetCDF files and workbooks as other people write them."""

import datetime

import netCDF4
import numpy as np
import openpyxl
import pytest
import xarray as xr

import cgkn


@pytest.fixture
def written(tmp_path):
    def write(values, kind="f4", attrs=(), units="days since 2000-01-01", first=0, name="a.nc"):
        with netCDF4.Dataset(tmp_path / name, "w") as file:
            file.createDimension("time", len(values))
            file.createVariable("time", "f8", "time")[:] = first + np.arange(len(values))
            file["time"].units = units
            file.createVariable("v", kind, "time").set_auto_maskandscale(False)
            file["v"].setncatts(dict(attrs))
            file["v"][:] = values
        return tmp_path / name

    return write


def test_a_valid_range_holds_for_what_was_stored_and_not_after_arithmetic(written, caplog):
    path = written([1, 5, 2, 8, 4, -3], attrs={"valid_range": np.float32([0, 1000])})
    data = xr.load_dataset(path)
    for stored in (path, data, data.isel(time=slice(None))):
        np.testing.assert_array_equal(cgkn.read(stored)["v"], [1, 5, 2, 8, 4, np.nan])
    np.testing.assert_array_equal(cgkn.read(data - 4)["v"], [-3, 1, -2, 4, 0, -7])
    assert "are taken as gaps" in caplog.text


def test_a_packed_range_does_not_outlive_resampling(written):
    attrs = {"scale_factor": 1.0, "add_offset": 101000.0, "valid_range": np.int16([-32766, 32767])}
    data = xr.load_dataset(written([-2000, -1000, 0, 1000], "i2", attrs))
    assert cgkn.read(data.resample(time="2D").mean())["v"].values.tolist() == [99500, 101500]


def test_an_unsigned_variable_has_an_unsigned_range(written):
    attrs = {"_Unsigned": "true", "valid_range": np.array([0, 65530], "u2").view("i2")}
    path = written(np.array([100, 40000, 65533, 60000], "u2").view("i2"), "i2", attrs)
    np.testing.assert_array_equal(cgkn.read(path)["v"], [100, 40000, np.nan, 60000])


@pytest.mark.parametrize(
    ("units", "second"),
    [
        ("months since jan 1950", "1950-02-01"),
        ("years since 1950", "1951-01-01"),
        ("weeks since 2000-01-01", "2000-01-08"),
        ("Days Since 2000-01-01", "2000-01-02"),
        ("hour since 1 March 2000", "2000-03-01T01"),
    ],
)
def test_spellings_of_time_units(written, units, second):
    assert cgkn.read(written([1, 2, 4], units=units))["time"][1] == np.datetime64(second)


def test_files_join_across_2262(written):
    early, late = written(range(4), first=95690), written(range(396), first=95694, name="b.nc")
    assert cgkn.read([early, late]).sizes["time"] == 400


@pytest.mark.parametrize("mark", [{"axis": "T"}, {"standard_name": "time"}, {}])
def test_a_reference_time_is_not_the_time(mark):
    units = {"units": "days since 2000-01-01"}
    reference = "row", [0, 0, 0], units | {"standard_name": "forecast_reference_time"}
    variables = {
        "v": ("row", [1.0, 2, 4]),
        "reftime": reference,
        "t1": ("row", [0, 1, 2], units | mark),
    }
    assert cgkn.read(xr.Dataset(variables))["time"][-1] == np.datetime64("2000-01-03")


def test_groups_are_read_or_named(tmp_path, caplog):
    def node(values, **coordinates):
        return xr.Dataset({"v": ("time", values)}, coordinates)

    path = tmp_path / "groups.nc"
    xr.Dataset(coords={"time": [0, 1, 2]}).to_netcdf(path)
    node([1.0, 2, 3]).assign(w=("time", [0.0, 1, 0])).to_netcdf(path, "a", group="north")
    node([4.0, 5, 6]).to_netcdf(path, "a", group="south/deep")
    node([7.0, 8], time=[5, 6]).to_netcdf(path, "a", group="later")
    data = cgkn.read(path)
    assert {name: v.values.tolist() for name, v in data.items()} == {
        "north_v": [1, 2, 3],
        "w": [0, 1, 0],
        "south_deep_v": [4, 5, 6],
    }
    assert "the group /later" in caplog.text


def workbook(path, *columns):
    book = openpyxl.Workbook()
    book.active.append(["date", "a", "b"])
    for day, cells in enumerate(zip(*columns, strict=True), 1):
        book.active.append([datetime.datetime(2020, 1, day), *cells])
    book.save(path / "book.xlsx")
    return path / "book.xlsx"


def test_a_typed_number_is_not_read_by_a_text_beside_it(tmp_path):
    path = workbook(tmp_path, ["1,5", *[1.125] * 5], [2.125] * 6)
    with pytest.raises(cgkn.CGKNError, match="'1,5' in column 'a'"):
        cgkn.read(path)
    data = cgkn.read(path, decimal=",")
    assert data["a"].values.tolist() == [1.5, *[1.125] * 5]
    assert (data["b"] == 2.125).all()


def test_durations_are_seconds_and_a_formula_needs_its_value(tmp_path):
    spans = [datetime.timedelta(hours=hours) for hours in (1, 25, 49.5)]
    assert cgkn.read(workbook(tmp_path, spans, [1, 2, 3]))["a"].values.tolist() == [
        3600,
        90000,
        178200,
    ]
    with pytest.raises(cgkn.CGKNError, match="C3 has a formula, but no stored value"):
        cgkn.read(workbook(tmp_path, [1, 2, 3], [1, "=B3*2", 3]))
