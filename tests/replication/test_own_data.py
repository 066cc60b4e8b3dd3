"""Experiments on a user's data, through the steps that the workflow's scripts take."""

import numpy as np
import pandas as pd
import pytest
from examples import linear_series, resolved

import cgkn
from cgkn.io.reading import read_series
from cgkn.io.record import choose_schema, to_record
from cgkn.io.writing.results import write_result
from cgkn.replication.evaluation.baselines import evaluate_baselines, scored_alike
from cgkn.replication.evaluation.datasets import load_records, shown_run, split_own_data
from cgkn.replication.evaluation.models import evaluate_model
from cgkn.training.descent.trainer import Options
from cgkn.training.fit import fit_records
from cgkn.training.methods.choice import experiment_method

LENGTHS = [300, 220, 80]


@pytest.fixture(scope="module")
def trials():
    return [linear_series(rows, seed).assign(trial=seed) for seed, rows in enumerate(LENGTHS)]


@pytest.fixture(scope="module")
def files(trials, tmp_path_factory):
    folder = tmp_path_factory.mktemp("own")
    pd.concat(trials).to_csv(folder / "trials.csv")
    keys = {"inputs": "b", "cycles": "year", "runs": "trial", "test_fraction": 0.3}
    parts = split_own_data([str(folder / "trials.csv")], "a", **keys)
    for part, name in zip(parts, ("train.nc", "test.nc"), strict=True):
        write_result(part, folder / name)
    return folder / "train.nc", folder / "test.nc"


def test_runs_inputs_and_cycles_pass_through_the_files(files, trials):
    train, test = (load_records(path, "a") for path in files)
    assert [[len(run.times) for run in part] for part in (train, test)] == [[300, 120], [100, 80]]
    schema = test[1].schema
    assert (schema.inputs, schema.cycles, schema.hidden) == (("b",), ("year",), ("c",))
    np.testing.assert_allclose(test[1].values[:, [0, 1, -1]], trials[2][["a", "b", "c"]])
    assert cgkn.read(shown_run(files[1])).indexes["time"].equals(trials[1].index[120:])


@pytest.mark.parametrize(
    ("kind", "asked", "used"),
    [
        ("cgkn", "closed_loop", "closed_loop"),
        ("cgkn", None, "anchored"),
        ("koopnet", "paper", "paper"),
        ("dnn", "closed_loop", "anchored"),
        ("cgreg", "auto", "regression"),
    ],
)
def test_each_model_takes_its_method_and_is_scored_on_every_run(files, kind, asked, used):
    train, test = (load_records(path, "a") for path in files)
    choice = experiment_method(kind, {}, True, asked)
    recipe = scored_alike(train, {"steps": 3, "folds": 0}, derive=True)
    fitted = fit_records(train, choice, recipe, Options())
    assert fitted.report.method == used
    whole, first = (evaluate_model(fitted.model, part, {}) for part in (test, test[:1]))
    assert 0 < whole.scores["forecast"].value != first.scores["forecast"].value
    still = evaluate_baselines(train, test, {}, True, {})["persistence"]
    assert whole.series["forecast"].shape == still.series["forecast"].shape


@pytest.mark.parametrize("kind", ["cgreg", "dnn"])
def test_a_rival_follows_its_inputs(kind):
    push, values = np.random.default_rng(0).standard_normal(600), np.zeros((600, 2))
    for t in range(1, 600):
        values[t] = values[t - 1] @ [[0.8, 0.3], [-0.2, 0.7]] + [push[t - 1], 0]
    noise = 1e-3 * np.random.default_rng(1).standard_normal(values.shape)
    series = read_series(pd.DataFrame(values + noise, columns=["a", "b"]).assign(push=push))
    records = [to_record(series, choose_schema(series, "a", inputs="push"))]
    choice = experiment_method(kind, {}, True)
    fitted = fit_records(records, choice, {"steps": 3, "folds": 0}, Options())
    assert evaluate_model(fitted.model, records, None).scores["forecast"].value < 0.02


def test_the_papers_systems_refuse_those_keys():
    with pytest.raises(cgkn.CGKNError, match="method is only for experiments on your own data"):
        resolved(experiments={"enso": {"method": "auto"}})
