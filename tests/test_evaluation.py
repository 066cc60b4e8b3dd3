import numpy as np
import pytest
import torch
from examples import condition, joint_gaussian, linear_series
from scipy.integrate import quad
from scipy.stats import norm

from cgkn.inference import posterior
from cgkn.inference.assimilation import assimilate
from cgkn.inference.forecasts import forecast_from_observations
from cgkn.io.record import select
from cgkn.models.base import Spec
from cgkn.recipe import Recipe
from cgkn.replication.learned import evaluate_model
from cgkn.scoring.metrics import coverage, crps, nrmse, nrmse_score
from cgkn.scoring.protocol import path_forecast, persistence
from cgkn.training.stages import fit_model


@pytest.fixture
def linear():
    """A fitted linear model in the data's own units, and its transition."""
    recipe = Recipe(
        dt=1, standardise=False, discrete_time=True, correlated_noise=True, initial_variance=1
    )
    values = linear_series(600).to_numpy() / [1, 10, 100]
    model = fit_model(Spec("linear", ("a", "b"), ("c",), recipe), values)
    model.calibration.smoother_share.fill_(1)
    model.calibration.state_variance.fill_(1e6)
    xi, factor = model.xi[0].detach().numpy(), model.noise().factor().detach().numpy()
    return model, values, (np.eye(3) + xi[:, 1:], xi[:, 0], factor @ factor.T)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_filter_and_smoother_are_exact_across_gaps_and_chunks(linear, monkeypatch, smooth, gaps):
    model, values, transition = linear
    monkeypatch.setattr(posterior, "CHUNK_BYTES", 1)
    observations = values[100:123, :2].copy()
    if gaps:
        observations[3:10] = observations[14, 0] = observations[16:18, 1] = observations[-1] = (
            np.nan
        )
    estimate = assimilate(model, observations, smooth=smooth, band="covariance")

    law = joint_gaussian(np.array([*observations[0], 0]), np.diag([0.0, 0, 1]), [transition] * 22)
    padded = np.pad(observations, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
    for t in range(1, 23):
        known = [i for i in range(3, 69 if smooth else 3 * t + 3) if not np.isnan(padded[i])]
        mean, covariance = condition(*law, known, padded[known])
        now = slice(3 * t, 3 * t + 3)
        np.testing.assert_allclose(estimate.mean[t], mean[now], atol=1e-8)
        np.testing.assert_allclose(estimate.std[t] ** 2, covariance.diagonal()[now], atol=1e-8)


def test_the_ensemble_spread_is_the_exact_forecast_variance(linear):
    model, values, transition = linear
    model.calibration.lead_factor.fill_(1)
    model.calibration.innovation_gain.fill_(1)
    now = assimilate(model, values[:50, :2], band="covariance")
    mean, covariance = joint_gaussian(now.mean[-1], np.diag(now.std[-1] ** 2), [transition] * 6)
    forecast = forecast_from_observations(model, values[:50, :2], 6, 10_000, seed=0)
    np.testing.assert_allclose(forecast.mean.ravel(), mean[3:], atol=1e-9)
    np.testing.assert_allclose(forecast.std.ravel() ** 2, covariance.diagonal()[3:], rtol=0.06)


def test_a_long_gap_under_unstable_dynamics_stays_near_the_climate(linear):
    model, values, _ = linear
    model.calibration.state_variance.copy_(torch.tensor(values.var(0)))
    model.xi.data[0, :, 1:] += 0.4 * torch.eye(3)
    observations = np.vstack([values[:20, :2], np.full((300, 2), np.nan)])
    estimate = assimilate(model, observations)
    assert (np.abs(estimate.mean[-1] - values.mean(0)) < 5 * values.std(0)).all()
    assert (estimate.std[-1, :2] < 1.5 * values.std(0)[:2]).all()


def test_a_diverging_filter_is_a_result(linear):
    model, _, _ = linear
    model.xi.data[0, :, 3] = torch.tensor([0, 0, 1.0])
    table = linear_series(100).set_axis(np.arange(100) / 2)
    outcome = evaluate_model(model, select(table, ["a", "b"]), None)
    assert np.isnan(outcome.scores["da"].value)
    assert 2 < float(outcome.extras["da"]["note"].removeprefix("diverged at t = ")) < 15


def test_nrmse_by_hand():
    truth = np.array([[0.0, 0], [2, 4], [4, 8], [np.nan, np.nan]])
    assert nrmse(truth, np.nan_to_num(truth) + [1, 1]) == pytest.approx((1 / 2 + 1 / 4) / 2)
    assert np.isnan(nrmse(truth, np.full_like(truth, np.nan)))


def test_the_forecast_score_counts_sample_zero_of_whole_windows():
    truth, forecast = path_forecast(np.arange(7.0)[:, None], 3, [0], persistence)
    assert (truth - forecast).ravel().tolist() == [0, 1, 2, 0, 1, 2]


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
