"""Long tables, with a line for each station and time."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, linear_series

import cgkn

STATIONS = {
    "station": ["7", "A12", "Mill Lane"],
    "lat": [51.0, 52.5, 50.25],
    "lon": [1.5, -3.0, 0.0],
}


@pytest.fixture(scope="module")
def wide():
    values = linear_series(200).set_axis(STATIONS["station"], axis=1).rename_axis(columns="station")
    places = {name: ("station", STATIONS[name]) for name in ("lat", "lon")}
    return xr.Dataset({"flow": values}).assign_coords(places)


@pytest.fixture(scope="module")
def long(wide):
    return wide.to_dataframe().reset_index().sample(frac=1, random_state=0)


def test_in_any_order_and_form_it_is_the_field(wide, long, tmp_path):
    long.to_csv(tmp_path / "long.csv", index=False)
    stacked = long.melt(["time", "station", "lat", "lon"])
    for source in (long, long.set_index(["time", "station"]), stacked, tmp_path / "long.csv"):
        xr.testing.assert_allclose(cgkn.read(source, fields="flow"), wide)


def test_absent_lines_are_gaps_and_places_alone_tell_cells_apart(wide, long):
    found = cgkn.read(long.drop(columns="station").drop([4, 8]), fields="flow")["flow"]
    assert found["lat"].values.tolist() == [50.25, 51, 52.5]
    expected = wide["flow"].values.copy()
    expected[1, 1] = expected[2, 2] = np.nan
    np.testing.assert_array_equal(found, expected[:, [2, 0, 1]])


def test_depths_become_cells_of_their_own(long):
    both = pd.concat([long.assign(depth=1), long.assign(depth=5, flow=long["flow"] + 1)])
    found = cgkn.read(both, fields="flow")["flow"]
    assert found["depth"].values.tolist() == [1, 5] * 3
    np.testing.assert_allclose(found[:, 1::2].values - found[:, ::2].values, 1)


def test_so_do_the_depths_of_a_single_mooring_but_not_a_variable_of_stacked_runs():
    lines = pd.DataFrame({"time": [0, 0, 1, 1, 2, 2], "z": [1, 5] * 3, "a": np.arange(6.0)})
    for table in (lines, lines.assign(station="A")):
        found = cgkn.read(table, fields="a")["a"]
        assert found["z"].values.tolist() == [1, 5]
        assert found.values.tolist() == [[0, 1], [2, 3], [4, 5]]
    with pytest.raises(cgkn.CGKNError, match="--runs"):
        cgkn.read(lines.assign(z=lines["a"] ** 2))


@pytest.mark.parametrize("by", ["station", "place", "depth"])
def test_stations_come_and_go_from_file_to_file(by):
    lines = pd.DataFrame({"time": np.arange(6).repeat(3), "station": ["007", "12", "31"] * 6})
    lines = lines.assign(lat=[1, 2, 3] * 6, lon=0, a=np.arange(18.0))
    lines = lines[lines["station"] != np.where(lines["time"] < 3, "31", "007")]
    if by == "place":
        lines = lines.drop(columns="station")
    if by == "depth":
        lines = pd.concat([lines.assign(depth=1), lines.assign(depth=5, a=-lines["a"])])
    early = lines["time"] < 3
    found, whole = (cgkn.read(own, fields="a") for own in ([lines[early], lines[~early]], lines))
    assert whole["a"].isnull().any()
    xr.testing.assert_equal(found, whole)


def test_places_in_single_precision_are_no_other_stations():
    lines = pd.DataFrame({"time": np.arange(4).repeat(2), "lat": [0.1, 1.1] * 4, "lon": 0, "a": 1})
    found = cgkn.read([lines[:4], lines[4:].astype({"lat": "f4"})], fields="a")["a"]
    assert found.values.tolist() == [[1, 1]] * 4


def test_a_line_that_repeats_is_refused(long):
    with pytest.raises(cgkn.CGKNError, match="more than once for station A12"):
        cgkn.read(pd.concat([long, long.loc[[4]]]))


def test_a_model_of_some_stations_streams_their_lines_one_at_a_time(long):
    model = cgkn.fit(long, ["flow_1", "flow_2"], "flow_3", method="anchored", **TOY)
    lines, stream = long.sort_index()[:12], model.stream()
    parts = [stream.update(lines.iloc[[line]]) for line in range(12) if line % 3 < 2]
    whole = model.assimilate(lines)
    np.testing.assert_allclose([part["flow_3"].item() for part in parts[1::2]], whole["flow_3"])


def test_a_ships_track_with_one_repeated_time_is_no_network():
    track = linear_series(50).set_axis(["lat", "lon", "sst"], axis=1).reset_index()
    track.loc[9, "time"] = track.loc[8, "time"]
    with pytest.raises(cgkn.CGKNError, match="Keep one row for each time"):
        cgkn.read(track)


def test_slips_in_a_stations_name_or_place_split_it_only_with_a_note(long, caplog):
    tidy = long.replace({"station": {"A12": "Köln"}}).reset_index(drop=True)
    expected = cgkn.read(tidy, fields="flow")
    slipped, (first, second, *_) = tidy.copy(), tidy.index[tidy["station"] == "Köln"]
    slipped.loc[first, "lat"] = np.nan
    slipped.loc[second, "station"] = "Ko\N{COMBINING DIAERESIS}ln"
    xr.testing.assert_identical(cgkn.read(slipped, fields="flow"), expected)
    assert cgkn.read(tidy.assign(station=""), fields="flow").sizes["cell"] == 3
    slipped.loc[second, "station"] = "KÖLN."
    assert cgkn.read(slipped, fields="flow").sizes["station"] == 4
    assert "'KÖLN.' and 'Köln' are taken to be different" in caplog.text
