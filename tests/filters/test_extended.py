"""The extended Kalman filter: against exact Gaussians, its plain form, and when it diverges."""

import numpy as np
import pytest
import torch
from examples import NOISE, TRANSITION, assert_drawn_from, condition, joint_gaussian
from plain_extended import plain_extended_filter
from scipy.stats import multivariate_normal

import cgkn
from cgkn.calibration.band import band
from cgkn.calibration.outputs import Outputs
from cgkn.filters import extended
from cgkn.filters.assimilation import Assimilation, assimilate, filter_of
from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.models.parts.basis import Basis
from cgkn.observations.operators import Operators
from cgkn.observations.table import Observations
from cgkn.recipe import Recipe
from cgkn.scoring.metrics import nrmse
from cgkn.training.noise import set_noise

pytestmark = pytest.mark.xdist_group("closed_loop")
ROWS = 14


def linear_problem(seed):
    """A linear model, up to three observations a row between two of five cells, and their law."""
    rng, offset = np.random.default_rng(seed), np.array([0.1, 0.0, -0.2])
    patterns = rng.standard_normal((3, 5))
    basis = Basis(
        np.zeros(5), np.ones(5), np.ones(5), patterns, np.zeros(5), np.ones(3), np.zeros(5, int)
    )
    recipe = Recipe(dt=1, correlated_noise=True, dnn=[2])
    model = build_model(Spec("closed_loop", (), ("a", "b", "c"), recipe, basis=basis))
    model.network.silence()
    model.drift_path.slope[:] = torch.tensor(TRANSITION.T - np.eye(3))
    model.drift_path.offset[:], model.state_covariance[:] = torch.tensor(offset), 9 * torch.eye(3)
    set_noise(model, torch.tensor(NOISE @ NOISE.T))

    steps = np.repeat(np.arange(ROWS), rng.integers(0, 4, ROWS))
    count, errors = len(steps), rng.uniform(0.2, 0.7, len(steps))
    columns, weights = rng.integers(5, size=(count, 2)), rng.dirichlet([1, 1], count)
    operators, H = Operators.of_points(columns, weights), np.zeros((count, ROWS, 3))
    H[np.arange(count), steps] = np.einsum("ij,kij->ik", weights, patterns[:, columns])
    both = np.vstack([np.eye(3 * ROWS), H.reshape(count, -1)])
    transition = TRANSITION, offset, model.noise_covariances()[1]
    mean, covariance = joint_gaussian(np.zeros(3), 9 * np.eye(3), [transition] * (ROWS - 1))
    law = both @ mean, both @ covariance @ both.T + np.diag([0] * 3 * ROWS + [*errors**2 + 1e-8])
    values = rng.multivariate_normal(*law)[3 * ROWS :]
    return (
        model,
        Observations(
            np.empty((ROWS, 0)), operators, steps, np.arange(count), values, errors, steps
        ),
        law,
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("smooth", [False, True])
def test_on_a_linear_system_it_is_the_exact_kalman_filter_and_smoother(seed, smooth, monkeypatch):
    monkeypatch.setattr(extended, "PIECE_BYTES", 0)
    model, observations, law = linear_problem(seed)
    estimate = assimilate(model, observations, smooth=smooth)
    observed = 3 * ROWS + np.arange(len(observations.values))
    for t, stop in enumerate([len(observed)] * ROWS if smooth else observations.starts()[1:]):
        mean, covariance = condition(*law, observed[:stop], observations.values[:stop])
        own = slice(3 * t, 3 * t + 3)
        np.testing.assert_allclose(estimate.mean[t], mean[own], atol=1e-9)
        np.testing.assert_allclose(estimate.std[t] ** 2, covariance.diagonal()[own], atol=1e-9)
        np.testing.assert_allclose(estimate.covariance[t], covariance[own, own], atol=1e-6)
    density = multivariate_normal(law[0][observed], law[1][np.ix_(observed, observed)])
    assert estimate.diagnostics.log_likelihood.sum() == pytest.approx(
        density.logpdf(observations.values)
    )


def test_samples_have_the_law_of_the_smoother_or_of_the_filter(monkeypatch):
    monkeypatch.setattr(extended, "PIECE_BYTES", 0)
    model, observations, law = linear_problem(0)
    observed = 3 * ROWS + np.arange(len(observations.values))
    mean, covariance = condition(*law, observed, observations.values)
    paths, own = filter_of(model).sample(observations, 4000, 0, smooth=True), slice(3 * ROWS)
    assert_drawn_from(paths.reshape(4000, -1), mean[own], covariance[own, own])

    early, own = observations.steps <= 6, slice(18, 21)
    mean, covariance = condition(*law, observed[early], observations.values[early])
    assert_drawn_from(
        filter_of(model).sample(observations, 4000, 0)[:, 6], mean[own], covariance[own, own]
    )


@pytest.fixture(scope="module")
def waves():
    """A model of Kuramoto–Sivashinsky from a short training, and a later stretch of the field."""
    data = cgkn.simulate("ks", 9000)
    model = cgkn.fit(data.isel(time=slice(6000)), fields="u", steps=1500, device="cpu")
    return model._fitted.model, data["u"].values[6000:]


def noisy(field, count=3):
    exact = Observations.of_random_cells(field, count)
    return exact.with_noise(exact.errors + 0.1, seed=1)


def in_cells(model, estimate):
    outputs = Outputs.of(model.spec)
    return outputs.mean(estimate), band(estimate, outputs, model.calibration)


def test_the_compiled_recursion_equals_its_plain_form(waves):
    model, field = waves
    observations = noisy(np.vstack([field[:30], field[1500:1530]]))

    @torch.no_grad()
    def step(states):
        w = torch.tensor(states, dtype=torch.float32)
        return states + (model.drift_path(w) + model.network.plain(w)).numpy()

    estimate = assimilate(model, observations)
    assert estimate.diagnostics.divergence[30:].any()
    compiled = estimate.mean, estimate.covariance, estimate.diagnostics.log_likelihood
    for ours, plain in zip(compiled, plain_extended_filter(step, model, observations), strict=True):
        np.testing.assert_allclose(ours, plain, atol=2e-3, rtol=2e-3)


def test_from_a_wrong_and_confident_start_it_notices_inflates_and_recovers(waves):
    model, field = waves
    before, belief = Assimilation(model).filter(noisy(field[:200]))
    believed = in_cells(model, before)[0][-1]
    for start in (700, 1300, 1900, 2500):
        elsewhere = field[start : start + 120]
        estimate = Assimilation(model).filter(noisy(elsewhere), belief)[0]
        mean, std = in_cells(model, estimate)
        assert estimate.diagnostics.divergence[:3].any()
        assert std.mean(1)[:4].max() > 5 * std[60:].mean()
        assert np.sqrt(np.mean((believed - elsewhere[0]) ** 2)) > 0.5
        assert np.sqrt(np.mean((mean - elsewhere) ** 2, 1))[60:].mean() < 0.15


@pytest.mark.slow
def test_it_keeps_the_track_and_an_honest_band_over_a_hundred_thousand_rows(waves):
    """The same stretch again and again, so the truth jumps thirty-three times."""
    model, field = waves[0], np.tile(waves[1], (34, 1))
    estimate = assimilate(model, noisy(field))
    mean, std = in_cells(model, estimate)
    assert max(map(nrmse, np.split(field, 34), np.split(mean, 34))) < 0.2
    assert np.mean(np.abs(mean - field) < 2 * std) > 0.9
    assert np.linalg.eigvalsh(estimate.covariance[-1]).min() > 0


def test_an_error_that_is_not_stated_is_estimated(waves):
    model, observations = waves[0], noisy(waves[1], 8)
    estimate = assimilate(model, observations._replace(errors=observations.errors * np.nan))
    assert estimate.errors == pytest.approx([0.1], rel=0.1)


def test_the_band_stays_honest_through_a_long_outage(waves):
    model, field = waves
    seen = np.where((np.arange(len(field)) % 300 < 150)[:, None], field, np.nan)
    mean, std = in_cells(model, assimilate(model, noisy(seen)))
    assert (np.abs(mean - field) < 2 * std)[np.isnan(seen)].mean() > 0.85
