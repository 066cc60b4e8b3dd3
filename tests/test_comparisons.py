"""The peers of the comparison, and what the committed comparison and benchmark must show."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from examples import ROOT, linear_series

from cgkn.replication.benchmarks.meters import best_times
from cgkn.replication.comparisons.cases import make_case
from cgkn.replication.comparisons.demonstrations import demonstrate
from cgkn.replication.comparisons.lstm import fit_lstm
from cgkn.replication.comparisons.methods import Comparison
from cgkn.replication.comparisons.table import read_comparisons
from cgkn.scoring.metrics import nrmse

SNAPSHOT = ROOT / "results/reference"
LIMITS = {
    "enso_field": 0.11, "ks_8": 0.018, "ks_4_noisy": 0.11, "pacific_sst": 0.90, "air_quality": 0.61,
    "transformer": 0.66, "buoy": 0.282, "irish_wind": 0.52, "lorenz63_dapper": 0.45,
}  # fmt: skip


@pytest.mark.parametrize(
    ("case", "low", "high"), [("ks_4_noisy", 0.01, 0.06), ("lorenz63_dapper", 0.35, 0.7)]
)
def test_the_ensemble_filters_track_the_truth(case, low, high):
    train, test = make_case(case, [], 600, 300)
    assert low < Comparison(case, train, test, 100).true(train, 100, 0)["da"] < high


def test_the_lstm_learns_a_delay_through_gaps():
    x = linear_series(900)["a"].to_numpy()
    values = np.column_stack([x, np.roll(x, 2)])
    values[::7, 1] = np.nan
    estimate = fit_lstm(values[:700], 1, steps=150, seed=0)(values[700:, :1])
    assert nrmse(values[705:, 1:], estimate[5:]) < 0.4


def test_the_pacific_case_leaves_its_sensors_out_of_the_field(external):
    train, test = make_case(
        "pacific_sst", [external("observations/kaplan_sst_pacific.nc")], 1500, 406
    )
    comparison = Comparison("pacific_sst", train, test, 12)
    assert comparison.unknown.shape == (406, 5 + 247)


def test_a_demonstration_reports_the_model_beside_its_rivals():
    row = demonstrate("driven_pendulum", 400, {"steps": 2, "device": "cpu"}, 2, inputs="torque")
    assert row["given"] == "inputs=torque, truth in one row of 2"
    assert max(row["da"], row["ridge"]) < 0.3


def test_the_committed_comparison_keeps_its_limits():
    results = read_comparisons(SNAPSHOT / "comparisons.csv").set_index(["method", "case"])
    ours, lstm = results.loc["cgkn"], results.loc["lstm"]
    assert (ours["da"][list(LIMITS)] <= pd.Series(LIMITS)).all()
    assert ours["coverage"][["enso_field", "ks_8", "ks_4_noisy"]].between(0.92, 0.98).all()
    assert (ours["seconds"] <= np.maximum(2 * lstm["seconds"], 60)).all()
    waves = ours.loc[["ks_8", "ks_4_noisy"]]
    assert (waves["forecast"] < waves["linear_forecast"] / 3).all()


def test_the_committed_benchmark_keeps_its_limits():
    scaling = pd.read_csv(SNAPSHOT / "scaling.csv").set_index(["case", "method"])
    seconds, ours = scaling["seconds"], scaling.xs("cgkn", level="method")["seconds"]
    assert ours["lorenz96"] <= seconds["lorenz96", "enkbf"]
    assert ours["lorenz96_ring_400"] <= 15 * ours["lorenz96_ring_40"]
    assert scaling.loc[("lorenz96_ring_4000", "cgkn"), "peak_mb"] < 2000
    assert ours["psbse_x_fifth_missing"] <= 10 * ours["psbse_x"]
    for case in ("psbse_x", "lorenz96"):
        assert seconds[case, "cgkn_smoother"] <= 4 * ours[case]
    speedups = (
        pd.read_csv(SNAPSHOT / "benchmark.csv").query("peer == 'torch_loop'").set_index("case")
    )
    assert speedups.loc["psbse_euler_gradient", "speedup"] >= 30
    assert speedups.loc["lorenz96_euler_gradient", "speedup"] >= 3


def test_timed_runs_take_turns_and_a_long_one_drops_out():
    now, order = [0.0], []
    costs = {"short": iter([3, 2, 1, 2, 2, 2, 2, 2, 2]), "long": iter([15, 12])}

    def run(name):
        order.append(name)
        now[0] += next(costs[name])

    best = best_times({name: partial(run, name) for name in costs}, lambda: now[0])
    assert best == {"short": 1, "long": 12}
    assert order == ["short", "long"] * 2 + ["short"] * 7
