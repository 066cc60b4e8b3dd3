"""Quality control and bounds."""

import numpy as np
import pytest
import xarray as xr
from examples import ROOT, TOY, hourly_sensors, ocean

import cgkn
from cgkn.cli import main
from cgkn.observations.quality import streaks

ROWS = np.arange(1000)


def fitted(data, method="anchored", **settings):
    return cgkn.fit(data, ["a", "b"], "h", method=method, **TOY | settings)


@pytest.fixture(scope="module", params=["anchored", "paper", "closed_loop"])
def any_model(request):
    return fitted(hourly_sensors(3000), request.param, steps=40)


@pytest.fixture
def seen():
    return hourly_sensors(1000, seed=1)[["a", "b"]]


def flagged(result, name="a"):
    return np.flatnonzero(result[f"{name}_set_aside"]).tolist()


def test_streaks_count_as_a_plain_loop_does():
    rng = np.random.default_rng(0)
    flags, sensors, before = (
        rng.random(300) < 0.7,
        rng.integers(5, size=300),
        rng.integers(4, size=5),
    )
    running, expected = before.copy(), []
    for flag, sensor in zip(flags, sensors, strict=True):
        running[sensor] = flag * (running[sensor] + 1)
        expected.append(running[sensor])
    assert streaks(flags, sensors, before).tolist() == expected


@pytest.mark.parametrize("smooth", [False, True])
def test_spikes_are_flagged_counted_and_exactly_gaps(any_model, seen, smooth, caplog):
    spikes = [50, 300, 301, 700, 999]
    spoilt = seen.copy()
    spoilt.iloc[spikes, 0] += [9, -9, 9, 1e15, -12]
    result = any_model.assimilate(spoilt, smooth=smooth)
    assert flagged(result) == np.flatnonzero(result["gap"]).tolist() == spikes
    assert "rejected 5 of 2000 observations: 5 implausible" in caplog.text
    gappy = seen.assign(a=seen["a"].mask(np.isin(ROWS, spikes)))
    expected = any_model.assimilate(gappy, smooth=smooth, quality_control=False)
    names = ["a", "a_std", "h", "h_std"]
    xr.testing.assert_allclose(result[names], expected[names], atol=1e-5)


def test_a_reading_in_range_but_seven_steps_of_noise_from_the_last_is_noticed(seen):
    row = seen["a"][50:200].argmin() + 50
    seen.iloc[row, 0] += 3.2
    assert flagged(fitted(hourly_sensors(3000)).assimilate(seen)) == [row]


def test_clean_readings_pass_and_it_can_be_turned_off(any_model, seen):
    assert not any_model.assimilate(seen)["gap"].any()
    seen.iloc[50, 0] = 12
    result = any_model.assimilate(seen, quality_control=False)
    assert result["a"][50] == 12
    assert "a_set_aside" not in result


def test_a_real_jump_gets_through_after_three_rows(any_model, seen):
    result = any_model.assimilate(seen.assign(a=seen["a"] + 12 * (ROWS >= 500))[:540])
    assert flagged(result) == [500, 501, 502]


def test_a_stuck_sensor_is_set_aside_until_it_moves(any_model, seen):
    stuck = seen.assign(a=seen["a"].mask((ROWS > 200) & (ROWS < 400)).ffill())
    result = any_model.assimilate(stuck)
    assert flagged(result) == [*range(203, 400)]
    assert set(result["a_set_aside"][203:400].values) == {2}
    stream = any_model.stream()
    parts = [stream.update(stuck[row : row + 2]) for row in range(196, 210, 2)]
    assert flagged(xr.concat(parts, "time")) == [*range(7, 14)]


def test_rain_and_a_set_point_may_rest(seen):
    def resting(data):
        return data.assign(
            a=(data["a"] - 0.5).clip(lower=0), b=data["b"][::24].reindex(data.index).ffill()
        )

    drought = resting(seen)
    drought.iloc[100:900, 0] = 0
    result = fitted(resting(hourly_sensors(3000))).assimilate(drought)
    assert (result["a_set_aside"] < 2).all()
    assert (result["b_set_aside"] < 2).all()
    assert result["gap"].mean() < 0.004


def test_moving_readings_are_controlled_in_their_own_form():
    data = ocean(900)
    model = cgkn.fit(data.isel(time=slice(800)), fields="temp", **TOY)
    field = data["temp"].isel(time=slice(800, None)).transpose("time", ...).copy()
    field[40, 2, 3] += 30
    field[60:, 1, 1] = field[60, 1, 1]
    flags = model.assimilate(field, error=0.05)["temp_set_aside"].transpose("time", ...)
    assert np.argwhere(flags.values == 1).tolist()[0] == [40, 2, 3]
    assert (flags[70:, 1, 1] == 2).all()
    assert (flags > 0).sum() <= 41
    table = field.to_dataframe().dropna().reset_index()
    assert (model.assimilate(table, error=0.05)["set_aside"] > 0).sum() == (flags > 0).sum()


@pytest.mark.parametrize("name", ["ring", "dense", "anchored"])
def test_a_stored_model_is_controlled_only_if_asked(name):
    (path,) = (ROOT / "tests/stored").glob(f"{name}_format?.cgkn")
    model = cgkn.load(path)
    data = xr.load_dataset(ROOT / f"tests/stored/{name}_results_format1.nc", group="data")
    sensor = model.observed[0]
    clean = flagged(model.assimilate(data, quality_control=True), sensor)
    data[sensor][30] += 20 * data[sensor].std()
    assert not model.assimilate(data)["gap"].any()
    assert flagged(model.assimilate(data, quality_control=True), sensor) == sorted([30, *clean])
    assert len(clean) <= 3


def test_the_alternatives_get_the_same_readings_as_the_model(seen):
    model, truth = fitted(hourly_sensors(3000)), hourly_sensors(1000, seed=1)
    spoilt = truth.assign(a=truth["a"] + 9 * (ROWS % 100 == 50))
    controlled, not_so = (model.score(spoilt, quality_control=on) for on in (True, False))
    assert (controlled.da < 0.5 * not_so.da)[["cgkn", "linear", "ridge"]].all()
    assert controlled.forecast["cgkn"] == pytest.approx(model.score(truth).forecast["cgkn"], 0.03)


@pytest.fixture(scope="module")
def rainy():
    data = hourly_sensors(3000)
    return data.assign(h=data["h"].clip(lower=0), a=data["a"].clip(upper=1))


def test_bounds_are_found_and_hold_estimates_forecasts_and_plots(rainy, tmp_path):
    fitted(rainy[:2000]).save(tmp_path / "model")
    model, later = cgkn.load(tmp_path / "model"), rainy[2000:]
    assert "a ≤ 1, h ≥ 0" in model.report.notes[0]
    later = later.assign(a=later["a"].mask(ROWS % 3 > 0))
    dry = int((later["a"] + later["b"] / 2).argmin())
    for result in (model.assimilate(later, smooth=True), model.forecast(later[: dry + 1], 5)):
        assert result["h"].min() == 0
        assert result["a"].max() <= 1
        band = cgkn.plot(result[["h", "h_std"]]).axes[0].collections[0]
        assert band.get_paths()[0].vertices[:, 1].min() == 0


def test_stated_bounds_replace_those_that_would_be_found(rainy, tmp_path):
    rainy.to_csv(tmp_path / "rain.csv")
    flags = "--observed a,b --method anchored --set steps=0 --set folds=0 --bounds h=:0.5 -o"
    assert main(["fit", str(tmp_path / "rain.csv"), *flags.split(), str(tmp_path / "m")]) == 0
    estimate = cgkn.load(tmp_path / "m").assimilate(rainy)["h"]
    assert estimate.min() < 0
    assert estimate.max() == estimate.attrs["upper_bound"] == 0.5
    assert fitted(rainy, bounds=False).assimilate(rainy)["h"].min() < 0


def test_a_field_has_bounds_but_rounding_and_a_frozen_cell_make_none():
    data = ocean(400)
    data["temp"] = data["temp"].round(1)
    assert not any("pile up" in note for note in cgkn.fit(data, fields="temp", **TOY).report.notes)
    ice = ((data["temp"] - 20) / 2).clip(0, 1)
    estimate = cgkn.fit(ice.to_dataset(), fields="temp", **TOY).assimilate(
        ice.where(ice["lat"] == 0)
    )
    assert (estimate["temp"].min(), estimate["temp"].max()) == (0, 1)


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [
        ({"h": (1, 0)}, "a lower and a higher"),
        ({"x": (0, 1)}, "no column 'x'"),
        ((0, 1), "must map"),
    ],
)
def test_bad_bounds_are_refused(rainy, bounds, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        fitted(rainy, bounds=bounds)


def test_a_fraction_that_only_nears_its_limits_keeps_to_them():
    data = hourly_sensors(1000)
    model = fitted(data.assign(h=1 / (1 + np.exp(-4 * data["h"]))))
    estimate = model.assimilate(data)["h"]
    assert (estimate.min(), estimate.max()) == (0, 1)


@pytest.mark.parametrize("method", ["anchored", "closed_loop"])
def test_the_latent_state_and_the_coefficients_reject_a_spike_too(method, caplog):
    model = cgkn.fit(hourly_sensors(600), ["a", "b"], "h", method=method, **TOY)
    seen = hourly_sensors(100, seed=5)[["a", "b"]]
    spiked, gap = (seen.assign(a=seen["a"].mask(np.arange(100) == 50, v)) for v in (6.0, np.nan))
    for function, name in ((model.latent, "mean"), (model.coefficients, "f1")):
        caplog.clear()
        np.testing.assert_allclose(function(spiked)[name], function(gap)[name], atol=1e-9)
        assert "rejected 1 of 200" in caplog.text
        assert not np.allclose(function(spiked, quality_control=False)[name], function(gap)[name])


def test_a_variable_with_the_name_of_a_diagnostic_keeps_its_estimate(caplog):
    data = hourly_sensors(300).rename(columns={"h": "lost"})
    estimate = cgkn.fit(data, ["a", "b"], "lost", method="closed_loop", **TOY).assimilate(data)
    assert np.std(estimate["lost"] - data["lost"]) < 0.4
    assert estimate["filter_lost"].attrs["flag_meanings"] == "tracking lost"
    assert "the filter's own is filter_lost" in caplog.text


@pytest.mark.parametrize("observed", [["a", "b"], None])
def test_a_score_uses_the_error_without_further_observations(observed):
    data = hourly_sensors(400)
    data.iloc[:3, 2] = np.nan
    model = cgkn.fit(data, observed, method="closed_loop", **TOY)
    errors = [model.score(data, error=error).da["cgkn"] for error in (0.01, 1, 30)]
    assert errors[0] < errors[1] < errors[2] == pytest.approx(1, abs=0.15)
