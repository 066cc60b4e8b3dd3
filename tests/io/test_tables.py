"""Kinds of table that people really have, each with its right values."""

import csv
import re
import shlex

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import cgkn

nan = np.nan
# The text with | for each new line, options, the first time, the step, and some columns.
KINDS = {
    "text with spaces": (
        "date,a,site|2021-01-05,1.5,Old Mill 2|2021-01-06,2,Old Mill 2",
        {},
        "2021-01-05",
        "D",
        {"a": [1.5, 2]},
    ),
    "quoted line break": (
        'date,a,note|2021-01-05,1,"x,|# y"|2021-01-06,2,"z|"',
        {},
        "2021-01-05",
        "D",
        {"a": [1, 2]},
    ),
    "two dates": (
        "from,a,to|2021-05-04 08:00,1,2021-05-04 08:10|2021-05-04 08:10,2,2021-05-04 08:20",
        {},
        "2021-05-04 08:00",
        "10min",
        {"a": [1, 2]},
    ),
    "text before the date": (
        "who\tno\tdatetime\ttz_cd\tq|5s\t9s\t20d\t6s\t9n|"
        "X\t07\t2021-06-01 00:00\tEDT\t1|X\t07\t2021-06-01 00:15\tEDT\t2",
        {},
        "2021-06-01 04:00",
        "15min",
        {"q": [1, 2]},
    ),
    "minutes, newest first": (
        "#YY MM DD hh mm a|#yr mo dy hr mn m/s|"
        "2021 05 04 02 50 3|2021 05 04 01 50 MM|2021 05 04 00 50 1",
        {},
        "2021-05-04 00:50",
        "h",
        {"a": [1, nan, 3]},
    ),
    "no header": (
        "# Do cite this table|#|#   mean|1990 1 5.5 6|1990 2 5.6 7|1990 3 5.7 8",
        {},
        "1990-01",
        "MS",
        {"column4": [6, 7, 8]},
    ),
    "bare month grid": (
        "2001 2001|2001" + " 1.5" * 11 + " -99.9|-99.9|An index",
        {},
        "2001-01",
        "MS",
        {"file": [1.5] * 11 + [nan]},
    ),
    "compact stamps": (
        "TIMESTAMP_START,TIMESTAMP_END,a|202106012330,202106020000,1|"
        "202106020000,202106020030,-9999|202106020030,202106020100,3",
        {},
        "2021-06-01 23:30",
        "30min",
        {"a": [1, nan, 3]},
    ),
    "dotted clock": (
        "Date;Time;a;;|13/03/2021;23.00.00;2,1;;|14/03/2021;00.00.00;1,9;;|;;;;",
        {},
        "2021-03-13 23:00",
        "h",
        {"a": [2.1, 1.9]},
    ),
    "clock by another name": (
        "Date,local,a|2021-05-04,00:00,1|2021-05-04,00:01,2",
        {},
        "2021-05-04",
        "min",
        {"a": [1, 2]},
    ),
    "sunrise is no clock": (
        "date,sunrise,a|2021-05-04,05:31,1|2021-05-05,05:29,2",
        {},
        "2021-05-04",
        "D",
        {"a": [1, 2]},
    ),
    "clocks go back": (
        "datetime,tz,a|2021-11-07 01:00,EDT,1|2021-11-07 01:00,EST,2|2021-11-07 02:00,EST,3",
        {},
        "2021-11-07 05:00",
        "h",
        {"a": [1, 2, 3]},
    ),
    "local midnights": (
        "time,a|2021-03-28 00:00+01:00,1|2021-03-29 00:00+02:00,2",
        {},
        "2021-03-28",
        "D",
        {"a": [1, 2]},
    ),
    "hour 24": (
        "year,month,day,hour,a|2015,2,28,23,1|2015,2,28,24,2|2015,3,1,1,3",
        {},
        "2015-02-28 23:00",
        "h",
        {"a": [1, 2, 3]},
    ),
    "24:00": (
        "time,a|2015-12-31 23:00,1|2015-12-31 24:00,2",
        {},
        "2015-12-31 23:00",
        "h",
        {"a": [1, 2]},
    ),
    "date and hhmm": (
        "date,time,a|20150301,2330,1|20150302,0,2|20150302,30,3",
        {},
        "2015-03-01 23:30",
        "30min",
        {"a": [1, 2, 3]},
    ),
    "afternoon": (
        "when,a|3/14/2021 11:00 AM,1|3/14/2021 12:00 PM,2|3/14/2021 1:00 PM,3",
        {},
        "2021-03-14 11:00",
        "h",
        {"a": [1, 2, 3]},
    ),
    "day of year": (
        "YEAR DOY HR a|2016 60 23 1|2016 61 0 2",
        {},
        "2016-02-29 23:00",
        "h",
        {"a": [1, 2]},
    ),
    "two-digit years": (
        "YY MM DD a|99 12 31 1|00 01 01 2",
        {"time": "YY,MM,DD"},
        "1999-12-31",
        "D",
        {"a": [1, 2]},
    ),
    "two-digit dates": (
        "date,a|30.12.97,1|31.12.97,2|01.01.98,3",
        {},
        "1997-12-30",
        "D",
        {"a": [1, 2, 3]},
    ),
    "a part named like a time": (
        "date,day,a|2020-01-30,8.9,1|2020-01-31,9,2",
        {},
        "2020-01-30",
        "D",
        {"day": [8.9, 9]},
    ),
    "faults before the start": (
        "time,a|2020-01-01,oops|2020-01-01,1|2020-01-02,2|2020-01-03,3",
        {"start": "2020-01-02"},
        "2020-01-02",
        "D",
        {"a": [2, 3]},
    ),
    "code in a wide column": (
        "date,a|2020-03-01,31|2020-03-02,5200|2020-03-03,-999",
        {},
        "2020-03-01",
        "D",
        {"a": [31, 5200, nan]},
    ),
    "nothing but a code": (
        "date,a|2020-03-01,999.0|2020-03-02,999.0",
        {},
        "2020-03-01",
        "D",
        {"a": [nan, nan]},
    ),
    "a word and a code": (
        "date,a,b|2020-03-01,1,4|2020-03-02,Ice,-9999|2020-03-03,3,5",
        {"missing": "Ice"},
        "2020-03-01",
        "D",
        {"a": [1, nan, 3], "b": [4, nan, 5]},
    ),
    "comments among the rows": (
        'date,a|2020-03-01,1|# a "note, here||date,a|2020-03-02,2|Mean,1.5',
        {},
        "2020-03-01",
        "D",
        {"a": [1, 2]},
    ),
}


@pytest.fixture
def write(tmp_path):
    def write_lines(text):
        (tmp_path / "file.txt").write_text(text.replace("|", "\n") + "\n")
        return tmp_path / "file.txt"

    return write_lines


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_gives_its_right_values(write, kind):
    text, options, first, step, columns = KINDS[kind]
    data, rows = cgkn.read(write(text), **options), len(next(iter(columns.values())))
    assert list(data.indexes["time"]) == list(pd.date_range(first, periods=rows, freq=step))
    np.testing.assert_equal({name: data[name].values for name in columns}, columns)


@pytest.mark.parametrize(
    "kind", ["compact stamps", "clocks go back", "hour 24", "afternoon", "two dates"]
)
def test_a_frame_and_its_file_give_the_same(write, kind):
    path = write(KINDS[kind][0])
    for frame in (
        pd.read_csv(path),
        pd.read_csv(path, dtype=str),
        pd.read_csv(path).astype(object),
    ):
        xr.testing.assert_identical(cgkn.read(frame), cgkn.read(path))


@pytest.mark.parametrize(
    "text",
    [
        " An index| year, month, A. Missing = 999 or 1E36| 2001 6 1.2 final| 2001 7 1.1 final",
        "date,a|01/11/1999,1|01/12/1999,2|01/01/2000,3",
        "date,a|Nov-99,1|Dec-99,2",
        "date,a|2000-02-29,1|2000-02-30,2",
        "t,a,b|0,1,2|1,Ice,3|2,3,Eqp|3,4,5|4,5,6",
        "t,a,b|0,-99,-999|1,-50,-500|2,50,500",
        "a,b|1.5,2|1.2,3",
    ],
)
def test_the_options_that_refusals_suggest_do_read_the_file(write, text):
    path, options = write(text), {}
    with pytest.raises(cgkn.CGKNError) as refusal:
        cgkn.read(path)
    message = str(refusal.value).replace("with --time,", "")
    flag, value = re.search(r"--([a-z-]+)[ =]('[^']*'|[^ ]*[^ .])", message).groups()
    options[flag.replace("-", "_")] = int(value) if value.isdigit() else shlex.split(value)[0]
    assert cgkn.read(path, **options).sizes["time"] > 1


def test_nothing_vanishes_or_stands_apart_in_silence(write, caplog):
    data = cgkn.read(
        write(
            "date,site,a|2020-03-01,Mill Lane,13|2020-03-02,Mill Lane,-200|2020-03-03,Mill Lane,12"
        )
    )
    assert list(data) == ["a"]
    assert "'site' does not hold numbers" in caplog.text
    assert "--missing=-200" in caplog.text
    assert cgkn.read(write("0,1|1.5,2.5|1.6,2.6"), time="none").sizes["time"] == 2
    assert "Line 1 is taken as the names" in caplog.text
    assert cgkn.read(write(KINDS["minutes, newest first"][0]))["a"].units == "m/s"


WORDS = [
    "Mill Lane",
    "a, b",
    "x;y",
    'say "hi"',
    "two\nlines",
    "#1",
    "5 %",
    "",
    " pad ",
    "é ü",
    "tab\there",
]
WORDS += ["a|b", "1 2 3 4", "'", "// no", "\n# 1,2\n", "No. 7", "-", "May", "2020-01-01 late"]


@pytest.mark.parametrize("seed", range(200))
def test_whatever_pandas_writes_reads_back_equal(tmp_path, seed):
    rng = np.random.default_rng(seed)
    rows, count = int(rng.choice([2, 3, 7, 60])), int(rng.integers(1, 5))
    values = rng.standard_normal((rows, count)) * 10.0 ** rng.integers(-6, 6, count)
    values[1:][rng.random((rows - 1, count)) < 0.2] = nan
    step = rng.choice(["s", "10min", "h", "D", "MS", "0.25"])
    times = (
        0.25 * np.arange(rows)
        if step == "0.25"
        else pd.date_range("1999-12-01", periods=rows, freq=step)
    )
    names = list(
        rng.choice(["flow", "T (°C)", "a,b", "x y", "rain;mm", "7up"], count, replace=False)
    )
    frame = pd.DataFrame(values, pd.Index(times, name="time"), names)
    table = frame.reset_index()
    for i in range(rng.integers(0, 4)):
        words = rng.choice(rng.choice(WORDS, rng.integers(1, 5)), rows).astype(object)
        words[0] += "" if words[0].strip("-' ") else "word"
        table.insert(int(rng.integers(0, table.shape[1] + 1)), f"note {i}", words)
    separator, decimal = [(",", "."), (";", ","), (";", "."), ("\t", "."), ("|", ".")][seed % 5]
    quoting = rng.choice(
        [csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]
    )
    ending = str(rng.choice(["\n", "\r\n"]))
    table.to_csv(
        tmp_path / "table.csv",
        sep=separator,
        decimal=decimal,
        quoting=int(quoting),
        lineterminator=ending,
        index=bool(rng.integers(2)),
    )
    found = cgkn.read(tmp_path / "table.csv").to_dataframe()
    pd.testing.assert_frame_equal(
        found[names], frame, check_exact=True, check_index_type=False, check_freq=False
    )


def test_a_workbook_reads_like_its_table(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["Gauge 7"],
        [],
        ["date", "flow", "site"],
        *([day, day.day / 2, "Mill Lane"] for day in pd.date_range("2021-01-05", periods=3)),
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    assert cgkn.read(tmp_path / "book.xlsx")["flow"].sel(time="2021-01-07") == 3.5


def test_monthly_stamps_keep_their_month_in_a_zone_or_with_bounds():
    values, ends = [1.0, 2, 3, 4], np.cumsum([0.0, 31, 28, 31, 30])
    zoned = pd.DataFrame(
        {"a": values}, pd.date_range("2001-01", periods=4, freq="MS", tz="Asia/Tokyo")
    )
    time = "time", ends[1:], {"units": "days since 2001-01-01", "bounds": "edges"}
    bounded = xr.Dataset(
        {"b": ("time", values), "edges": (("time", "side"), np.c_[ends[:-1], ends[1:]])},
        {"time": time},
    )
    for second in (bounded, xr.decode_cf(bounded)):
        table = cgkn.read([zoned, second]).to_dataframe()
        assert table.to_dict("list") == {"a": values, "b": values}
        assert table.index[0] == pd.Timestamp("2001-01-01")


def test_netcdf_validity_follows_cf(tmp_path):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("time", 4)
        time = file.createVariable("time", "f8", "time")
        time.setncatts({"units": "months since 1960-01-01", "calendar": "360"})
        time[:] = np.arange(4) + 0.5
        attributes = {
            "packed": {"scale_factor": 0.5, "valid_range": np.int16([0, 8])},
            "bounded": {"valid_min": 1.5, "valid_max": 7.0},
            "unwritten": {"scale_factor": 0.01},
        }
        for name, attrs in attributes.items():
            variable = file.createVariable(name, "f4" if name == "bounded" else "i2", "time")
            variable.setncatts(attrs)
            variable[:3] = [1, 4, 5]
    for source in (tmp_path / "data.nc", xr.load_dataset(tmp_path / "data.nc", decode_times=False)):
        data = cgkn.read(source)
        expected = {
            "packed": [1, 4, nan, nan],
            "bounded": [nan, 4, 5, nan],
            "unwritten": [1, 4, 5, nan],
        }
        np.testing.assert_equal({name: data[name].values for name in data}, expected)
        assert [(t.calendar, t.month) for t in data["time"].values[:2]] == [
            ("360_day", 1),
            ("360_day", 2),
        ]


@pytest.mark.parametrize(
    ("name", "first", "rows", "column", "value"),
    [
        ("formats/46097.txt", "2019-02-16", 6564, "PRES", 1001.0),
        ("formats/oni.data", "1950-01", 840, "oni", -1.53),
        ("formats/co2_mm_mlo.txt", "1958-03", 787, "column4", 315.7),
        ("formats/fluxnet_half_hourly.csv", "2005-01-01", 99, "TA_ERA", 2.139),
        ("formats/omni2t_2000.dat", "2000-01-01", 25, "column9", 7.5),
        ("observations/AirQualityUCI.csv", "2004-03-10 18:00", 9357, "CO(GT)", 2.6),
        ("observations/ndbc_stdmet_2020.txt", "2020-01-01", 8784, "WSPD", 6.1),
    ],
)
def test_real_files(external, name, first, rows, column, value):
    data = cgkn.read(external(name))
    assert (data.indexes["time"][0], data.sizes["time"]) == (pd.Timestamp(first), rows)
    assert data[column][0] == value
