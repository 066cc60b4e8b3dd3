"""The comparison's methods and its scoring loop, run at a small size."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import linear_series, resolved

import cgkn
from cgkn.replication.comparisons.cases import make_case
from cgkn.replication.comparisons.demonstrations import demonstrate, demonstrate_damage
from cgkn.replication.comparisons.interface import Band, Case, Method, compare
from cgkn.replication.comparisons.methods import METHODS
from cgkn.replication.comparisons.table import comparison_table

QUIET = {"device": "cpu", "progress": False}


def run(method, name, parts, warm_up, **settings):
    train, test = parts
    return compare(METHODS[method], Case(name, train), test, warm_up, 0, settings)[0]


def split(frame, rows):
    data = frame.to_xarray().assign_attrs(observed=frame.columns[0], hidden=frame.columns[1])
    return data.isel(time=slice(rows)), data.isel(time=slice(rows, None))


def test_a_method_sees_no_hidden_test_value_and_is_scored_after_the_warm_up():
    train, test = split(linear_series(300)[["a", "c"]], 200)

    class Zero(Method):
        def __init__(self, case, seed):
            assert case.known.shape == (200, 2)

        def assimilate(self, observations):
            assert list(observations) == ["a"]
            return Band(np.zeros((100, 1)), np.full((100, 1), 150.0))

    row, _ = compare(Zero, Case("toy", train), test, warm_up=10)
    truth = test["c"].values[10:]
    assert row["da"] == pytest.approx(np.sqrt(np.mean(truth**2)) / truth.std(ddof=1))
    assert row["coverage"] == pytest.approx(np.mean(np.abs(truth) <= 300))


@pytest.mark.parametrize(
    ("case", "low", "high"), [("ks_4_noisy", 0.01, 0.06), ("lorenz63_dapper", 0.35, 0.7)]
)
def test_the_true_ensemble_filters_track_the_truth(case, low, high):
    row = run("true", case, make_case(case, [], 600, 300), 100, members=100, enso_years=0)
    assert low < row["da"] < high


@pytest.mark.slow
def test_the_true_localised_filter_has_the_error_that_dapper_records():
    parts = make_case("lorenz96_dapper", [], 2000, 1500)
    row = run("true", "lorenz96_dapper", parts, 400, members=100, enso_years=0)
    assert row["da"] == pytest.approx(0.18, abs=0.02)


def test_the_learned_ensemble_filter_is_far_better_than_a_regression():
    parts = make_case("ks_4_noisy", [], 4000, 1200)
    learned = run("learned_enkf", "ks_4_noisy", parts, 100, members=100, steps=800)
    assert learned["da"] < run("ridge", "ks_4_noisy", parts, 100)["da"] / 3
    assert learned["coverage"] > 0.85


def test_the_lstm_learns_a_delay_through_gaps_and_from_its_validation_rows():
    frame = linear_series(900)[["a"]]
    frame["late"] = np.roll(frame["a"], 2)
    frame.iloc[::7, 1] = np.nan
    assert run("lstm", "toy", split(frame, 700), 5, steps=150)["da"] < 0.4
    # Without any training, only the last step can know of a shift in the validation rows.
    errors = []
    for shift in (0, 10):
        shifted = frame.copy()
        shifted.iloc[600:700, 1] += shift
        shifted.iloc[700:, 1] += 10
        errors.append(run("lstm", "toy", split(shifted, 700), 5, steps=10)["da"])
    assert errors[1] < 0.9 * errors[0]


@pytest.mark.parametrize(("method", "limit"), [("interpolation", 0.1), ("dineof", 0.15)])
def test_the_gap_fillers_restore_a_field_of_two_patterns(method, limit):
    rng = np.random.default_rng(0)
    field = rng.standard_normal((300, 2)) @ rng.standard_normal((2, 20))
    seen = np.where(rng.random(field.shape) < 0.5, field + rng.normal(0, 0.05, field.shape), np.nan)
    data = xr.Dataset(
        {"u": (("time", "x"), field), "readings": (("time", "x"), seen)},
        {"time": np.arange(300), "x": np.arange(20)},
        {"observed": "", "hidden": "u", "noise": 0.05},
    )
    parts = data.isel(time=slice(200)), data.isel(time=slice(200, None))
    assert run(method, "toy", parts, 0)["da"] < limit


def test_interpolation_invents_no_correlation_between_independent_cells_that_have_gaps():
    rng = np.random.default_rng(0)
    field = rng.standard_normal((1000, 20))
    seen = np.where(rng.random(field.shape) < 0.5, field + rng.normal(0, 0.1, field.shape), np.nan)
    data = xr.Dataset(
        {"u": (("time", "x"), seen), "readings": (("time", "x"), seen)},
        {"time": np.arange(1000), "x": np.arange(20)},
        {"observed": "", "hidden": "u", "noise": 0.1},
    )
    covariance = METHODS["interpolation"](Case("toy", data), 0).covariance
    assert np.diagonal(covariance, 1).mean() < 0.1


@pytest.mark.parametrize(
    ("name", "limit"),
    [("pacific_sst", 0.90), ("air_quality", 0.61), ("buoy", 0.282), ("irish_wind", 0.52)],
)
@pytest.mark.slow
def test_the_defaults_keep_their_limits_on_the_short_real_records(external, name, limit):
    entry = resolved()["comparisons"]["cases"][name]
    parts = make_case(name, [external(entry["file"])], entry["train"], entry["test"])
    assert run("cgkn", name, parts, entry["warm_up"], **QUIET)["da"] <= limit


def test_the_pacific_case_leaves_its_sensors_out_of_the_field(external):
    train, test = make_case(
        "pacific_sst", [external("observations/kaplan_sst_pacific.nc")], 1500, 406
    )
    assert Case("pacific_sst", train).values(test).shape == (406, 5 + 247)


def test_the_table_takes_medians_over_the_seeds():
    rows = [("cgkn", 0, 0.1), ("cgkn", 1, 0.5), ("cgkn", 2, 0.6), ("lstm", 0, 0.4), ("true", 0, 0)]
    results = pd.DataFrame(rows, columns=["method", "seed", "da"])
    rest = {"low": 0, "high": 1, "rows": 9, "coverage": 0.9, "seconds": 7, "fitted_by": "local"}
    table = comparison_table(results.assign(case="toy", development=True, absent="", **rest))
    ours = ["toy †", "local", "0.500 (0.00–1.00)", "90.0%", "7"]
    assert table.rows == [[*ours, "LSTM 0.400 (7 s)", "0.00"]]


def test_a_demonstration_reports_the_model_beside_its_rivals():
    row = demonstrate("driven_pendulum", 400, {"steps": 2, "device": "cpu"}, 2, inputs="torque")
    assert row["given"] == "inputs=torque, truth in one row of 2"
    assert max(row["da"], row["ridge"]) < 0.3


def test_damage_to_the_sensors_costs_accuracy():
    train, test = make_case("ks_4_noisy", [], 1000, 300)
    model = cgkn.fit(train, "sensor_*", "u", fields="u", method="closed_loop", steps=20, **QUIET)
    clean = model.score(test).loc["cgkn", "da"]
    for damage in ("half_missing", "dead_sensor"):
        assert clean < demonstrate_damage("ks_4_noisy", 1000, damage, [model], test)["da"] < 1
