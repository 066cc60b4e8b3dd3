import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from cgkn.models.base import Spec
from cgkn.recipe import Recipe
from cgkn.scoring.metrics import coverage, crps, nrmse, nrmse_score
from cgkn.scoring.protocol import ScoringSet, persistence, window_starts


def test_nrmse_by_hand():
    truth = np.array([[0.0, 0], [2, 4], [4, 8], [np.nan, np.nan]])
    assert nrmse(truth, np.nan_to_num(truth) + [1, 1]) == pytest.approx((1 / 2 + 1 / 4) / 2)
    assert np.isnan(nrmse(truth, np.full_like(truth, np.nan)))


def test_the_forecast_score_counts_sample_zero_of_whole_windows():
    runs = [np.arange(rows, dtype=float)[:, None].repeat(2, 1) for rows in (7, 5)]
    scoring = ScoringSet(Spec("none", ("a",), ("b",), Recipe(horizon=3, unscored=["b"])), runs)
    truth, forecast = scoring.forecast_pair([*map(persistence, runs)])
    assert (truth - forecast).ravel().tolist() == [0, 1, 2] * 3


def test_sparse_truth_still_gives_forecast_windows():
    assert window_starts(np.arange(20) % 8 == 3, 4).tolist() == [3, 11]


def test_a_constant_variable_is_left_out():
    truth = np.array([[0.0, 0.1], [2, 0.1], [4, 0.1]])
    assert nrmse(truth, truth + 1) == pytest.approx(1 / 2)
    assert coverage(truth, truth + [0, 9], np.ones_like(truth)).value == 1


def test_crps_is_its_defining_integral():
    truth, mean, std = np.array([[-1.0], [1.0]]), np.zeros((2, 1)), np.full((2, 1), 0.7)
    integral = quad(lambda x: (norm.cdf(x, 0, 0.7) - (x > 1)) ** 2, -9, 9, points=[1])[0]
    assert crps(truth, mean, std).value == pytest.approx(integral / np.sqrt(2))
    assert (coverage(truth, mean, std).value, coverage(truth, mean, std / 2).value) == (1, 0)


def test_the_bootstrap_interval_holds_the_truth_on_correlated_series():
    rng, held = np.random.default_rng(0), 0
    for _ in range(100):
        truth, error = rng.standard_normal((2, 400, 1)).repeat(10, 1)
        score = nrmse_score(truth, truth + 0.5 * error)
        held += score.low < 0.5 < score.high
    assert 88 <= held <= 99
