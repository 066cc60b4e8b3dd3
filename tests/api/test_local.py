"""A local model, as its user meets it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cgkn
from cgkn.cli import main
from cgkn.replication.comparisons.grids import GRID_SYSTEMS

pytestmark = pytest.mark.xdist_group("local")
QUIET = {"device": "cpu", "progress": False}
FIXED = {"method": "local", "localisation_radius": 4, "inflation": 0.35, **QUIET}


def rms(error):
    return float(np.sqrt(np.nanmean(np.square(error))))


def noisy(truth, size=1.0):
    return truth + size * np.random.default_rng(1).standard_normal(truth.shape)


@pytest.fixture(scope="module")
def ring():
    return GRID_SYSTEMS["lorenz96_dapper"].simulate(800, 0)["x"]


@pytest.fixture(scope="module")
def truth(ring):
    return ring[600:]


@pytest.fixture(scope="module")
def local(ring):
    return cgkn.fit(ring[:600], fields=["x"], periodic=["ring"], steps=400, **QUIET)


def test_it_takes_means_over_time_at_their_own_times(local, truth):
    means = noisy(truth[:80].rolling(time=4).mean()[3::4], 0.2).to_dataframe().reset_index()
    options = {"error": 0.2, "quality_control": False, "progress": False}
    right = local.assimilate(means.assign(duration=4 * float(np.diff(truth["time"])[0])), **options)
    wrong = local.assimilate(means, **options)
    assert rms(right["x"].values[-40:] - truth.values[40:80]) < 0.6 * rms(
        wrong["x"].values[-40:] - truth.values[40:80]
    )


def test_its_latent_state_steps_as_its_coefficients_say(local, truth):
    readings = noisy(truth[:40], 0.05)
    v = local.latent(readings, error=0.05)["mean"].values
    system = local.coefficients(readings, error=0.05)
    rates = system["f2"].values + np.einsum("tij,tj->ti", system["g2"].values, v)
    assert rms((np.diff(v, axis=0) - rates[:-1])[10:]) < 0.3 * rms(np.diff(v, axis=0)[10:])


def waves(rows):
    """Two fields turn into each other at a rate that differs between places, round an island."""
    lat, lon = np.linspace(-30, 30, 6), np.arange(0.0, 360, 30)
    time = np.arange(rows)[:, None, None]
    phase = 0.4 * time + np.radians(lon) + lat[:, None] / 40 + np.sin(time / 17)
    mean = np.where(np.hypot(lat[:, None], lon - 90) < 20, np.nan, lat[:, None] / 30)
    fields = {"a": mean + np.cos(phase), "b": 5 + 0 * mean + 10 * np.sin(phase)}
    variables = {name: (("time", "lat", "lon"), values) for name, values in fields.items()}
    return xr.Dataset(variables, {"time": np.arange(rows), "lat": lat, "lon": lon})


def test_validation_chooses_it_and_its_filter_and_the_band_holds(local, truth):
    assert local.report.method == "local"
    assert "for closed_loop" in local.report.reason
    assert f"radius of {local.settings['localisation_radius']} cell" in str(local.report)
    filtered, smoothed = (local.assimilate(noisy(truth), error=1, smooth=s) for s in (False, True))
    errors = (filtered["x"] - truth)[60:]
    assert rms((smoothed["x"] - truth)[60:]) < rms(errors) < 0.35
    assert 0.88 < (abs(errors) < 2 * filtered["x_std"]).mean() < 0.995
    normalised = filtered["x_innovation"] / filtered["x_innovation_sigma"]
    assert rms(normalised[60:]) == pytest.approx(1, abs=0.1)


def test_it_estimates_an_unstated_error_and_rejects_a_spike(local, truth):
    readings = noisy(truth, 0.5)
    readings[150, 7] += 12
    result = local.assimilate(readings)
    assert result.attrs["estimated_error_x"] == pytest.approx(0.5, rel=0.2)
    assert result["x_set_aside"][150, 7] == 1
    assert abs(result["x"] - truth)[150, 7] < 0.6


def test_it_recovers_from_a_wrong_start_and_from_an_outage(local, ring, truth):
    elsewhere = ring[:40].assign_coords(time=truth["time"][:40])
    readings = noisy(xr.concat([elsewhere, truth[40:]], "time"))
    result = local.assimilate(readings, error=1)
    assert rms((result["x"] - truth)[110:]) < 0.4
    assert result["lost"][40:60].any()

    readings = noisy(truth)
    readings[20:120] = np.nan
    result = local.assimilate(readings, error=1)
    assert result["x_std"][119].mean() > 2
    assert rms((result["x"] - truth)[170:]) < 0.4


def test_a_saved_model_and_a_resumed_stream_give_what_the_batch_gives(local, truth, tmp_path):
    readings = noisy(truth[:50])
    whole = local.assimilate(readings, error=1)
    local.save(tmp_path / "model.cgkn")
    loaded = cgkn.load(tmp_path / "model.cgkn")
    stream = loaded.stream()
    first = stream.update(readings[:21], error=1)
    stream.save(tmp_path / "state")
    second = loaded.stream(tmp_path / "state").update(readings[21:], error=1)
    streamed = xr.concat([first, second], "time")
    for name in ("x", "x_std"):
        np.testing.assert_allclose(streamed[name], whole[name], rtol=1e-5)


def test_a_forecast_follows_the_truth_and_then_spreads_to_its_climate(local, truth, tmp_path):
    future = local.forecast(noisy(truth[:100]), 100, error=1)
    assert rms(future["x"][:5].values - truth[100:105].values) < 0.6
    assert float(future["x_std"][-1].mean()) == pytest.approx(float(truth.std()), rel=0.2)
    scores = local.score(truth, readings=noisy(truth), error=1)
    assert scores.loc["cgkn", "da"] < 0.1
    assert scores.loc["cgkn", "forecast"] < scores.loc["persistence", "forecast"] / 10
    cgkn.plot(future, truth, path=tmp_path / "future.png")


def test_a_place_beyond_the_last_cell_of_a_periodic_axis_lies_before_the_first(local, truth):
    def estimate(place):
        table = pd.DataFrame({"time": truth["time"][:2], "ring": place, "x": 9.0})
        return local.assimilate(table, error=0.1)["x"][0].values

    across = estimate(39.7)
    assert 0.3 * across[39] + 0.7 * across[0] == pytest.approx(9, abs=0.1)
    np.testing.assert_allclose(estimate(-0.3), across, atol=1e-3)


def test_the_command_line_estimates_a_field_that_is_never_seen_beside_a_coast(tmp_path):
    data = waves(210)
    train, seen, model, out = (str(tmp_path / name) for name in ("t.nc", "s.nc", "m.cgkn", "o.nc"))
    data.isel(time=slice(150)).to_netcdf(train)
    noisy(data["a"][150:], 0.05).to_netcdf(seen)
    settings = ["--set", "steps=150", "--set", "inflation=0.35", "--set", "localisation_radius=3"]
    fields = ["--field", "a", "--field", "b", "--method", "local"]
    assert main(["fit", train, *fields, *settings, "-o", model]) == 0
    assert main(["assimilate", model, seen, "--error", "0.05", "-o", out]) == 0
    result = xr.load_dataset(out)
    assert rms((result["b"] - data["b"])[20:]) < 0.2 * data["b"].std()
    assert (result["b"].isnull() == data["b"].isnull()).all()
    assert cgkn.load(model)._fitted.model.grid.periodic == (False, True)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda d: d, {"periodic": ["depth"]}, "periodic must name some of"),
        (lambda d: d.assign(c=d["a"][:, 0, 0]), {"hidden": ["a", "b", "c"]}, "is no field"),
        (lambda d: d.assign(c=d["a"][:, 0, 0]), {"observed": "c"}, "no fixed sensors"),
        (lambda d: d.assign(b=d["b"].isel(lat=0, drop=True)), {}, "another grid"),
        (lambda d: d.expand_dims(z=[0.0, 1.0], axis=1), {}, "one or two dimensions"),
    ],
)
def test_it_refuses_what_is_not_one_regular_grid(change, keywords, message):
    with pytest.raises(cgkn.CGKNError, match=message):
        cgkn.fit(change(waves(200)), fields=["a", "b"], **FIXED | keywords)


@pytest.mark.slow
def test_it_stays_on_track_for_ten_thousand_rows(local):
    truth = GRID_SYSTEMS["lorenz96_dapper"].simulate(10_000, 5)["x"]
    errors = local.assimilate(noisy(truth), error=1)["x"] - truth
    assert max(rms(errors[first : first + 500]) for first in range(500, 10_000, 500)) < 0.35


@pytest.mark.slow
def test_it_learns_from_noisy_readings_of_half_of_the_sites():
    truth = GRID_SYSTEMS["lorenz96_noisy"].simulate(8500, 0)["x"]
    readings = noisy(truth).where(np.random.default_rng(2).random(truth.shape) < 0.5)
    keywords = {"periodic": ["ring"], "method": "local", "steps": 1500, **QUIET}
    model = cgkn.fit(readings[:8000], fields=["x"], **keywords)
    assert "its own reanalysis" in str(model.report)
    assert rms((model.assimilate(readings[8000:], error=1)["x"] - truth)[100:]) < 0.6
