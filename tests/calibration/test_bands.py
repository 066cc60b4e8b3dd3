"""The calibration: its parts against known answers, and its coverage on new data."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from examples import TOY, hourly_sensors
from scipy.stats import norm

import cgkn
from cgkn.api.fitting import _records
from cgkn.calibration.regression import Sample, fit_weights
from cgkn.constants import BandConstants
from cgkn.observations.statistics import Averaging
from cgkn.observations.table import Observations
from cgkn.replication.comparisons.band_terms import TERMS, ablate_band, band_terms_table
from cgkn.training.candidates import train_candidate
from cgkn.training.descent.trainer import Options
from cgkn.training.folds import cross_validate
from cgkn.training.methods.anchored import ANCHORED


def fitted(data, method="anchored", **settings):
    return cgkn.fit(data, ["a", "b"], "h", method=method, **TOY | settings)


def covered(estimate, truth, name="h", first=20):
    inside = np.abs(estimate[name] - truth[name].to_numpy()) <= 2 * estimate[f"{name}_std"]
    return float(inside[first:].mean())


def test_the_weights_recover_a_known_variance():
    rng, true = np.random.default_rng(0), np.array([2.0, 3, 0, 0, 5, 0, 0, 0])
    terms = rng.exponential(1, (100_000, 8)) ** 2 * (true > 0)
    errors = np.sqrt(terms @ true) * rng.standard_normal(len(terms))
    weights = fit_weights(
        Sample(errors, terms, np.full(len(terms), np.inf), np.ones(len(terms)), errors > np.inf),
        np.full(8, 0.3),
        4,
        1e5,
    )
    np.testing.assert_allclose(
        weights[true > 0], true[true > 0] * (norm.ppf(0.975) / 2) ** 2, rtol=0.12
    )


def test_the_statistics_are_the_plain_recursions():
    rng = np.random.default_rng(0)
    missing = rng.random((50, 2)) < 0.6
    rows, sizes = np.nonzero(~missing)[0], 3 * rng.standard_normal((~missing).sum())
    averages, silence, expected = np.array([1.0, 1, 0, 0, 0]), np.array([0.0, 0.5]), []
    for row in range(50):
        own = np.minimum(sizes[rows == row] ** 2, 25)
        square, outage = (own.mean(), 0) if len(own) else (1, 1)
        averages = averages + ([square, square, outage, outage, 4 * (len(own) < 2)] - averages) / [
            3,
            30,
            4,
            24,
            4,
        ]
        silence = (silence + 1 / 4) * missing[row]
        expected.append([*averages, *silence])
    averaging = Averaging(BandConstants(innovation_spans=(3, 30), outage_horizons=(1, 6)), 4, 2, 2)
    before = averaging.at_first()._replace(silence=np.array([0, 0.5]))
    found = averaging.along(before, Observations.of_series(np.where(missing, np.nan, 0), 2), sizes)
    np.testing.assert_allclose(np.hstack(found), expected, atol=1e-12)


def test_no_model_has_seen_the_rows_that_it_is_judged_on():
    """Other truth in a fold changes every model but that fold's own."""

    def stretches(data):
        settings = {"steps": 0, "memory": [1], "horizon": 4, "warm_up": 5, "dt": 0.3}
        pose = partial(ANCHORED.pose, _records(data, None, ["a", "b"], "h"), settings)
        _, _, problem, trainer, trained = train_candidate(ANCHORED, pose, Options())
        found = cross_validate(ANCHORED, problem, trained, trainer)
        return [one.model.read_path.slope.numpy() * one.model.scale[-1].item() for one in found]

    data = hourly_sensors(200)
    spoilt = data.assign(h=data["h"] + (np.arange(200) // 40 == 2) * data["b"])
    same = [np.allclose(*pair) for pair in zip(stretches(data), stretches(spoilt), strict=True)]
    assert same == [False, False, True, False, False]


def test_a_short_record_gives_an_honest_band_on_average():
    truth = hourly_sensors(2000, seed=99)
    models = (fitted(hourly_sensors(150, seed), steps=0, folds=4) for seed in range(5))
    assert 0.92 < np.mean([covered(model.assimilate(truth), truth) for model in models]) < 0.99


@pytest.mark.parametrize(("method", "steps"), [("anchored", 6), ("paper", 200), ("closed_loop", 6)])
def test_every_method_is_honest_in_every_use(method, steps):
    model, truth = fitted(hourly_sensors(3000), method, steps=steps), hourly_sensors(3000, seed=1)
    seen, rows = truth[["a", "b"]], np.arange(3000)
    assert 0.92 < covered(model.assimilate(seen), truth) < 0.99
    assert 0.92 < covered(model.assimilate(seen, smooth=True), truth) < 0.99
    assert covered(model.assimilate(seen.assign(a=seen["a"].where(rows < 200))), truth) > 0.9
    assert covered(model.assimilate(seen.assign(a=seen["a"].where(rows < 200, 0.3))), truth) > 0.9
    dark = rows % 100 >= 50
    blackouts = model.assimilate(seen.mask(np.column_stack([dark, dark])))
    assert covered(blackouts.isel(time=dark), truth[dark]) > 0.9
    stream, ahead = model.stream(), []
    for row in range(50, 2980, 50):
        stream.update(seen[row - 50 : row])
        ahead.append(covered(stream.forecast(12), truth[row : row + 12], first=0))
    assert 0.9 < np.mean(ahead) < 0.995


def test_a_long_dead_sensor_returns_to_the_mean_of_the_whole_record():
    data, rows = hourly_sensors(3000), np.arange(3000)
    season = 10 * np.sin(2 * np.pi * rows / 1500)
    data = data.assign(a=data["a"] + season, h=data["h"] + season)
    estimate = fitted(data).assimilate(data.assign(a=data["a"].where(rows < 200)))
    assert abs(estimate["a"][-1]) < 2
    assert covered(estimate, data, first=700) >= 0.9


def test_a_sensor_that_only_speeds_up_the_spin_up_hardly_widens_the_band():
    """The sum of two waves tells them apart only after a beat, and with one of them at once."""
    rng, rows = np.random.default_rng(0), np.arange(12_000)
    first, second = np.sin(0.5 * rows), np.sin(0.51 * rows)
    noise = 0.1 * rng.standard_normal((2, len(rows)))
    data = pd.DataFrame({"a": first + noise[0], "b": first + second + noise[1], "h": first})
    data = data.assign(h2=second, h3=np.cos(0.5 * rows), h4=np.cos(0.51 * rows))
    hidden = ["h", "h2", "h3", "h4"]
    model = cgkn.fit(data, ["a", "b"], hidden, method="closed_loop", warm_up=20, **TOY)
    estimate = model.assimilate(data[["a", "b"]].assign(a=data["a"].where(rows < 200)))
    assert covered(estimate, data, first=2000) > 0.9
    assert estimate["h_std"][-1] < 0.05


def test_the_band_widens_when_the_sensors_are_livelier_than_in_training():
    def stormy(seed):
        return hourly_sensors(3000, seed).mul(np.where(np.arange(3000) % 600 < 200, 3, 1), axis=0)

    truth = stormy(1)
    estimate, storm = fitted(stormy(0)).assimilate(truth), np.arange(3000) % 600 < 200
    assert estimate["h_std"][storm].mean() > 1.7 * estimate["h_std"][~storm].mean()
    assert covered(estimate.isel(time=storm), truth[storm]) > 0.9


def test_scores_show_the_coverage_at_any_level_and_a_plot_draws_it():
    scores = fitted(hourly_sensors(3000)).score(hourly_sensors(6000, seed=1), levels=[0.9, 0.5])
    held = scores.loc["cgkn", ["coverage_50", "coverage_90"]]
    np.testing.assert_allclose(held, [0.5, 0.9], atol=0.06)
    line = cgkn.plot(scores).axes[0].lines[1]
    np.testing.assert_allclose(line.get_xydata(), np.column_stack([[50, 90], 100 * held]))
    with pytest.raises(cgkn.CGKNError, match="Give score some levels"):
        cgkn.plot(scores[["da"]])


def test_a_level_in_per_cent_is_refused(model, series):
    with pytest.raises(cgkn.CGKNError, match="between 0 and 1"):
        model.score(series, levels=[90])


def test_the_ablation_scores_each_part_of_the_band_in_each_situation():
    train = hourly_sensors(240).to_xarray().assign_attrs(observed="a,b", hidden="h")
    results = ablate_band("toy", train, 5, 240, 0, steps=0, folds=0)
    table = band_terms_table(results)
    assert [row[0] for row in table.rows] == [*TERMS, "sensor's impact", "smoother's share"]
    share = dict(zip(table.header, table.rows[-1], strict=True))
    assert share["Filter"] == "+0.0% (+0%)" != share["Smoother"]
