"""Several runs, known inputs, sparse truth, and observations unlike those in training."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, linear_series

import cgkn
from cgkn.cli import main
from cgkn.systems.toys import driven_pendulum


def da(model, data, **options):
    return model.score(data, **options).loc["cgkn", "da"]


@pytest.fixture(scope="module")
def runs():
    return [linear_series(rows, seed) for seed, rows in enumerate([150, 90, 240, 3, 170, 200])]


def test_runs_come_as_a_list_a_column_or_a_dimension(runs, model, tmp_path):
    table = pd.concat(runs, keys=list("pqrstu"), names=["member"])
    table.reset_index().to_csv(tmp_path / "runs.csv", index=False)
    listed = cgkn.fit(runs, "a,b", runs=True, method="anchored", **TOY)
    expected = listed.assimilate(runs[1])
    for data in (table.reset_index(), table.to_xarray(), tmp_path / "runs.csv"):
        fitted = cgkn.fit(data, "a,b", runs="member", method="anchored", **TOY)
        result = fitted.assimilate(data, runs="member").sel(member="q", time=expected["time"])
        np.testing.assert_allclose(result["c"], expected["c"], rtol=1e-9)
        assert da(fitted, data, runs="member") == pytest.approx(da(listed, runs, runs=True))
    xr.testing.assert_identical(listed.assimilate(runs, runs=True)[1], expected)
    fresh = linear_series(2000, seed=9)
    assert da(listed, fresh) < 1.05 * da(model, fresh)


def test_runs_on_the_command_line(runs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = [f"run{i}.csv" for i in range(3)]
    for run, file in zip(runs, files, strict=False):
        run.to_csv(file)
    assert main(["fit", *files, "--observed", "a", "--set", "steps=2", "-o", "model"]) == 1
    assert (
        main(["fit", *files, "--runs", "--observed", "a", "--set", "steps=2", "-o", "model"]) == 0
    )
    assert main(["score", "model", *files, "--runs"]) == 0
    assert (
        main(["assimilate", "model", *files, "--runs", "--plot", "first.png", "-o", "out.csv"]) == 0
    )
    assert pd.read_csv("out.csv").groupby("run")["c"].count().tolist() == [150, 90, 240]


@pytest.fixture(scope="module")
def pendulum():
    data = driven_pendulum(1600)
    return data, cgkn.fit(data.iloc[:1000], "angle", inputs="torque", **TOY)


def test_a_known_control_sharpens_the_estimate_and_is_not_forecast(pendulum):
    data, model = pendulum
    blind = cgkn.fit(data.iloc[:1000], "angle", "speed", **TOY)
    ours, theirs = (one.score(data.iloc[1000:]).loc["cgkn"] for one in (model, blind))
    assert (ours[["da", "forecast"]] < 0.6 * theirs[["da", "forecast"]]).all()
    assert list(model.assimilate(data)) == [
        "angle",
        "angle_std",
        "speed",
        "speed_std",
        "gap",
        "angle_set_aside",
    ]


def test_a_forecast_follows_the_inputs_to_come(pendulum, tmp_path, monkeypatch):
    data, model = pendulum
    past, future = data.iloc[:1200], data.iloc[1200:1206]
    forecast = model.forecast(past, 6, inputs=data)
    assert np.abs(forecast["speed"] - future["speed"].to_numpy()).max() < 0.4 * data["speed"].std()
    xr.testing.assert_identical(
        model.forecast(past, 6, inputs=future["torque"].to_numpy()), forecast
    )
    pushed = model.forecast(past, 6, inputs=future[["torque"]] + 3)
    assert pushed["angle"][-1] > forecast["angle"][-1] + 0.2
    for inputs, cause in ((None, "needs the future values"), (future.iloc[:3], "do not cover")):
        with pytest.raises(cgkn.CGKNError, match=cause):
            model.forecast(past, 6, inputs=inputs)

    monkeypatch.chdir(tmp_path)
    model.save("model")
    past.to_csv("past.csv")
    future[["torque"]].to_csv("plan.csv")
    assert (
        main(
            [
                "forecast",
                "model",
                "past.csv",
                "--inputs",
                "plan.csv",
                "--steps",
                "6",
                "-o",
                "out.nc",
            ]
        )
        == 0
    )
    np.testing.assert_allclose(xr.load_dataset("out.nc")["speed"], forecast["speed"])


def test_cycles_come_from_the_time_axis(series):
    season = np.cos(2 * np.pi * (series.index.month - 3) / 12)
    data = series.assign(c=series["c"] + 150 * season)
    plain, seasonal = (cgkn.fit(data[:1000], "a,b", cycles=c, **TOY) for c in ([], ["year"]))
    assert da(seasonal, data[1000:]) < 0.5 * da(plain, data[1000:])
    far_ahead = seasonal.forecast(data, 60)["c"][-12:]
    assert far_ahead.idxmax().dt.month == 3


def test_sparse_truth_is_enough_even_at_different_times(series, model):
    rows, fresh = np.arange(len(series)), linear_series(2000, seed=9)
    sparse = series.assign(c=series["c"].where(rows % 10 == 3))
    assert da(cgkn.fit(sparse, "a,b", **TOY), fresh) < 1.15 * da(model, fresh)
    staggered = sparse.assign(b=series["b"].where(rows % 7 == 1).mask(rows % 10 == 3))
    scores = cgkn.fit(staggered, "a", **TOY).score(fresh)
    assert scores.loc["cgkn", "da"] < 0.9 * scores.loc["climatology", "da"]


def test_scattered_gaps_leave_the_windows_as_they_are(series, model):
    gappy = series[:1200].copy()
    gappy[["a", "b"]] = gappy[["a", "b"]].mask(np.random.default_rng(0).random((1200, 2)) < 0.2)
    assert cgkn.fit(gappy, "a,b", **TOY).settings["da_window"] >= model.settings["da_window"]


def test_observations_at_a_multiple_of_the_step_are_gaps(model, series):
    expected = model.assimilate(series[:19:2].asfreq("MS"))
    xr.testing.assert_identical(model.assimilate(series[:19:2]), expected)
    assert model.assimilate(series.iloc[[0, 2]])["gap"].values.tolist() == [0, 1, 0]


def test_a_model_judges_codes_by_its_training_range(series, caplog):
    humid = series.assign(a=(80 + 12 * series["a"]).round().clip(20, 100))
    model = cgkn.fit(humid[:400], "a", **TOY)
    few = humid[:4][["a"]].assign(a=[88.0, 90, 99, 999])
    assert model.assimilate(few)["gap"].values.tolist() == [0, 0, 0, 1]
    assert model.stream().update(few[-1:])["gap"].item() == 1
    model.assimilate(few[:3] + 273.15)
    assert "far outside its training range" in caplog.text


def test_series_data_arrays_and_arrays_are_accepted(series):
    model = cgkn.fit(series[:300].to_numpy(), 0, **TOY)
    assert (model.observed, model.hidden) == (["0"], ["1", "2"])
    named, a = cgkn.fit(series[:300], "a", **TOY), series["a"][:20]
    expected = named.assimilate(a.to_frame())["c"]
    for obs in (a, a.to_xarray(), a.to_numpy(), a.rename(None)):
        np.testing.assert_array_equal(named.assimilate(obs)["c"], expected)


def test_stations_are_matched_by_label(series):
    places = pd.Index(["north", "south"], name="station")
    data = xr.concat([series[:300].to_xarray(), series[:300].to_xarray() ** 2], places)
    model, turned = cgkn.fit(data, "a", **TOY), data.sel(station=places[::-1])
    for obs in (turned, cgkn.read(turned), cgkn.read([data.isel(time=slice(9)), turned])):
        xr.testing.assert_identical(model.assimilate(obs), model.assimilate(data))
    with pytest.raises(cgkn.CGKNError, match="station=south"):
        model.assimilate(data.assign_coords(station=["north", "east"]))
    early = data["time"] < data["time"][200]
    with pytest.raises(cgkn.CGKNError, match=r"station=south\] are never measured together"):
        cgkn.fit(data.where(early == (data["station"] == "north")), "a", **TOY)


def test_a_variable_that_is_constant_in_the_test_period_gets_a_note(series, caplog):
    scores = cgkn.fit(series[:300], "a", **TOY).score(series[300:500].assign(b=0.0))
    assert scores.loc["cgkn"].notna().all()
    assert "b: no variation" in caplog.text


@pytest.mark.parametrize(
    ("times", "following"),
    [
        (pd.bdate_range(end="2021-03-25", periods=200), ["2021-03-26", "2021-03-29"]),
        (
            pd.date_range(end="2021-03-27", periods=200, tz="Europe/Berlin"),
            ["2021-03-28", "2021-03-29"],
        ),
    ],
)
def test_business_days_and_local_days_go_on_as_they_began(series, times, following):
    data = series[:200].set_axis(times)
    model = cgkn.fit(data, "a", **TOY)
    assert not model.assimilate(data)["gap"].any()
    assert list(model.forecast(data[-1:], 2).indexes["time"]) == [*pd.to_datetime(following)]
