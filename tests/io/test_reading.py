import cftime
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cgkn

MONTHS = pd.date_range("1999-11-01", periods=4, freq="MS")
VALUES = {"a": [0.5, -1.25, np.nan, 2.0], "b": [1234.5, 1200.0, 1100.0, 1300.0]}
CLEAN = (
    "time,a,b\n1999-11-01,0.5,1234.5\n1999-12-01,-1.25,1200\n2000-01-01,,1100\n2000-02-01,2,1300\n"
)
WHITESPACE = "1999 11 .5 1234.5\n1999 12 -1.25 1200\n2000  1 -999.9 1100\n2000  2 2 1300\n"


def respell(spelling):
    text = CLEAN
    for month in MONTHS:
        text = text.replace(f"{month:%Y-%m-%d}", month.strftime(spelling))
    return text


@pytest.fixture
def read(tmp_path):
    def write_and_read(*contents, **options):
        paths = [tmp_path / f"file{i}.txt" for i in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cgkn.read(paths, **options)

    return write_and_read


def assert_clean(data):
    assert list(data.indexes["time"]) == list(MONTHS)
    np.testing.assert_equal({name: data[name].values for name in data}, VALUES)


SAME_TABLE = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-le"),
    "code page in a comment": ("# Température\n" + CLEAN).encode("cp1252"),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title, blanks and a note": "Some data, 1999 on\n\n" + CLEAN + ",,\n\nSource: a report\n",
    "title that begins with a year": "1999 to 2000 monthly means\nYR MON a b\n" + WHITESPACE,
    "date and time words": respell("%Y-%m-%d  00:00")
    .replace(",,", ",NaN,")
    .replace(",", " ")
    .replace("time", "Date Time"),
    "units row": CLEAN.replace("a,b\n", "a,b\nUTC,K,m\n"),
    "trailing commas": CLEAN.replace("\n", ",,\n"),
    "commented header": "# made by a script\n# year month a b\n" + WHITESPACE,
    "named blank": CLEAN.replace(",,", ",N/A,"),
    "code": CLEAN.replace(",,", ",-9999,"),
    "unicode minus": CLEAN.replace("-1.25", "−1.25"),
    "text column": CLEAN.replace("\n", ",final\n"),
    **{
        s: respell(s) for s in ("%Y-%m", "%Y%m", "%d.%m.%Y", "%b %Y", "%Y/%m/%d", "%Y-%m-%dT00:00Z")
    },
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_each_spelling_gives_the_clean_table(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "flag", "options"),
    [
        (respell("%d/%m/%Y"), "--date-format", {"date_format": "%d/%m/%Y"}),
        (respell("%b-%y"), "--date-format", {"date_format": "%b-%y"}),
        (CLEAN.replace(",,", ",fehlt,"), "--missing", {"missing": "fehlt"}),
        (respell("%Y%m").replace("time", "Zeit"), "--time", {"time": "Zeit"}),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, flag, options):
    with pytest.raises(cgkn.CGKNError, match=flag):
        read(content)
    assert_clean(read(content, **options))


def test_code_pages_and_marks_are_not_guessed(read):
    with pytest.raises(cgkn.CGKNError, match="--encoding"):
        read("t,é\n0,1\n".encode("cp1252"))
    assert "é" in read("t,é\n0,1\n".encode("cp1252"), encoding="cp1252")
    with pytest.raises(cgkn.CGKNError, match="--decimal"):
        read("t;a\n0;1,234\n1;2,500\n")
    assert read("t;a\n0;1,234\n1;2,500\n", decimal=",")["a"].values.tolist() == [1.234, 2.5]


def test_a_value_that_only_looks_like_a_code_is_kept(read):
    assert read("t,p\n0,999.9\n1,1003.2\n2,1010.4\n")["p"].values[0] == 999.9
    doubtful = "t,a\n0,-99\n1,-50\n2,50\n"
    with pytest.raises(cgkn.CGKNError, match="--missing=-99"):
        read(doubtful)
    assert read(doubtful, missing="none")["a"].values[0] == -99


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows"),
        ("time,a\n", "No line holds numbers"),
        ("time,a\n0,1\n1,2\n1,3\n", "Times repeat"),
        ("time,a\n0,1\n2,2\n1,3\n", "not sorted"),
        ("time,a\n0,1\n1,2\n2.4,3\n3.4,4\n", "irregular"),
        ("time,a\n0,1\n1,2\n2,3\n,4\n", "no time"),
        ("time,a,b\n0,1,2\n1,2,3\n2,3\n", "Line 4 has 2 cells"),
        ("time,a\n#REF!,1\n1,2\n2,3\n", "Line 2"),
        ("time,a\n0,1\n1,inf\n2,3\n", "Line 3"),
        ("time,a\n2000-02-28,1\n2000-02-29,2\n2000-02-30,3\n", "--calendar"),
        ('{\n "table": {"rows": [[0, 1], [1, 2]]}}', "JSON"),
        (b"PK\x03\x04\0\0\0 a spreadsheet", "neither NetCDF nor a text table"),
        (b"CDF\x01\0\0\x10\0\0\0\0\x0a\xff", "NetCDF .it is truncated"),
    ],
)
def test_bad_files_are_refused_with_the_cause(read, content, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        read(content)


def test_missing_rows_become_gaps(read):
    data = read(CLEAN.replace("2000-01-01,,1100\n", ""))
    assert list(data.indexes["time"]) == list(MONTHS)
    assert np.isnan(data["b"].values).tolist() == [False, False, True, False]


def test_an_unnamed_index_is_the_time_unless_there_is_a_better_one(read):
    assert read(pd.DataFrame(VALUES).to_csv())["time"].values.tolist() == [0, 1, 2, 3]
    assert_clean(read(pd.DataFrame({"time": MONTHS} | VALUES).to_csv()))


def test_rounded_decimal_years_are_regular(read):
    data = read("year,a\n" + "".join(f"{1950 + k / 12:.2f},{k}\n" for k in range(60) if k != 30))
    assert np.isnan(data["a"].values).nonzero()[0].tolist() == [30]


def test_files_join_on_time(read):
    early, late = "time,b\n1999-11,1234.5\n1999-12,1200\n", "time,b\n2000-01,1100\n2000-02,1300\n"
    assert_clean(read("YR MON a\n1999 11 .5\n1999 12 -1.25\n2000 2 2\n", late, early))
    with pytest.raises(cgkn.CGKNError, match="different values of 'b'"):
        read(CLEAN, early.replace("1200", "1"))
    with pytest.raises(cgkn.CGKNError, match="time step"):
        read(CLEAN, "time,c\n2000-01-01,1\n2000-01-02,2\n")


def test_repeated_names_are_numbered_and_a_month_grid_is_a_series(read):
    assert list(read("t x ANOM y ANOM\n0 1 2 3 4\n")) == ["x", "ANOM_1", "y", "ANOM_2"]
    grid = read(
        "YEAR JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC\n2001"
        + " 1.5" * 10
        + "-999.9-999.9\n"
    )
    assert grid["file0"].to_series().dropna().index[-1] == pd.Timestamp("2001-10-01")


@pytest.mark.parametrize(
    ("values", "units"),
    [
        ([0, 30, 61, 92], "days since 1999-11-01"),
        ([478.5, 479.5, 480.5, 481.5], "months since 1960-01-01"),
    ],
)
def test_netcdf_time_and_fill_values(tmp_path, values, units):
    data = xr.Dataset(
        {k: ("T", v) for k, v in VALUES.items()}, {"T": ("T", values, {"units": units})}
    )
    data.to_netcdf(tmp_path / "data.nc", encoding={"a": {"_FillValue": -7.0}})
    assert_clean(cgkn.read(tmp_path / "data.nc"))


def test_a_360_day_calendar_keeps_its_dates(tmp_path, read):
    time = ("time", [57, 58, 60], {"units": "days since 2000-01-01", "calendar": "360_day"})
    xr.Dataset({"a": ("time", [1.0, 2, 3])}, {"time": time}).to_netcdf(tmp_path / "data.nc")
    text = read("time,a\n2000-02-28,1\n2000-02-29,2\n2000-03-01,3\n", calendar="360_day")
    for data in (cgkn.read(tmp_path / "data.nc"), text):
        assert data["time"].values[2] == cftime.Datetime360Day(2000, 2, 30)
        assert np.isnan(data["a"].values[2])


def test_frames_give_the_same_table_as_files():
    for frame in (
        pd.DataFrame(VALUES, MONTHS),
        pd.DataFrame(VALUES, MONTHS.to_period()),
        pd.DataFrame({"date": MONTHS} | VALUES),
    ):
        assert_clean(cgkn.read(frame))


def test_real_files(external):
    with pytest.raises(cgkn.CGKNError, match="Times repeat"):
        cgkn.read(external("observations/wpac850.csv"))
    with pytest.raises(cgkn.CGKNError, match="second table"):
        cgkn.read(external("observations/soi.txt"))
    pressure = cgkn.read(external("observations/SLP_DarwinTahitiAnom.nc"))
    assert pressure.sizes["time"] == 768
    names = ("ersst5.nino.mth.91-20.ascii", "heat_content_index.txt")
    first = cgkn.read([external(f"observations/{name}") for name in names]).sel(time="1979-01-01")
    assert first["130E-80W"] == 0.56
