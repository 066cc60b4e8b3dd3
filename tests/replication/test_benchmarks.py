"""The benchmarks, run at a small size. Their times are not judged here."""

from functools import partial

import pytest
from examples import record_of, resolved_recipe

import cgkn
from cgkn.replication.benchmarks import meters
from cgkn.replication.benchmarks.large_fields import time_large_fields
from cgkn.replication.benchmarks.local_grids import time_local_grids
from cgkn.replication.benchmarks.readings import time_readings
from cgkn.replication.benchmarks.scaling import Experiment, measure, race
from cgkn.storage.model_file import load_model, save_model
from cgkn.systems.datasets import simulate
from cgkn.systems.lorenz96 import lorenz96
from cgkn.training.descent.trainer import Options
from cgkn.training.fit import fit_records
from cgkn.training.methods.choice import experiment_method


@pytest.mark.slow
def test_the_large_field_benchmark_measures_both_commands():
    table = time_large_fields([2], 100, (6, 8), ["--set", "steps=0", "--method", "anchored"])
    assert [*table["command"]] == ["sensors", "fit"]
    assert table["gb"].between(200 * 48 * 4e-9, 1e-3).all()
    assert (table["peak_mb"] > 100).all()


@pytest.mark.slow
def test_the_grid_benchmark_times_both_models_with_a_lattice_of_sensors():
    (row,) = time_local_grids([64]).to_dict("records")
    assert row["readings"] == 64
    assert min(row["step_ms"], row["row_ms"], row["true_row_ms"]) > 0


@pytest.mark.slow
def test_the_race_runs_each_filter_and_the_learned_ensemble_tracks_the_truth(tmp_path, monkeypatch):
    monkeypatch.setattr(meters, "ROUNDS", 1)
    data = simulate("lorenz96", 2600)
    parts = data.isel(time=slice(500, 2200)), data.isel(time=slice(2200, None))
    train, test = (record_of(part, "x_*[13579]") for part in parts)
    short = {"pretrain_steps": 0, "residual_steps": 0, "validation": 0.2, "learning_rate": 0.02}
    for kind, steps in (("cgkn", 2), ("dnn", 400)):
        recipe = resolved_recipe("lorenz96", kind) | short | {"steps": steps}
        fitted = fit_records(
            [train], experiment_method(kind, recipe), recipe, Options(), derive=False
        )
        save_model(fitted, tmp_path / kind)
    experiment = Experiment(lorenz96(), train, test, tmp_path / "cgkn", tmp_path / "dnn")
    cases = [case for case in race("ring", experiment) if not case.method.startswith("cgkn_")]
    table = measure(cases).set_index("method")
    assert [*table.index] == ["cgkn", "enkbf", "dnn_enkbf"]
    assert (table["seconds"] > 0).all()
    assert table.loc["cgkn", "peak_mb"] > 100
    assert table.loc["enkbf", "da"] < 0.1
    assert table.loc["dnn_enkbf", "da"] == pytest.approx(table.loc["enkbf", "da"], rel=0.5)


def test_both_timed_filters_of_readings_track_the_truth_on_any_grid(tmp_path, monkeypatch):
    monkeypatch.setattr(meters, "ROUNDS", 1)
    waves = cgkn.simulate("ks", samples=1800)
    model = cgkn.fit(waves["u"][:1500], fields="u", method="ekf", steps=200, progress=False)
    model.save(tmp_path / "model")
    table = time_readings(load_model(tmp_path / "model"), waves["u"].values[1500:])
    ours, ensemble, more_readings, finer_grid = table["da"]
    assert ours == pytest.approx(ensemble, rel=0.5)
    assert more_readings < ours < 0.8
    assert finer_grid == pytest.approx(ours)


def test_timed_runs_take_turns_and_a_long_one_drops_out():
    now, order = [0.0], []
    costs = {"short": iter([3, 2, 1, 2, 2, 2, 2, 2, 2]), "long": iter([15, 12])}

    def run(name):
        order.append(name)
        now[0] += next(costs[name])

    best = meters.best_times({name: partial(run, name) for name in costs}, lambda: now[0])
    assert best == {"short": 1, "long": 12}
    assert order == ["short", "long"] * 2 + ["short"] * 7
