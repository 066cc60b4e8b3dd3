"""The closed-loop filter: against exact Gaussians, against its plain twin, and when it is lost."""

import numpy as np
import pytest
import torch
from examples import NOISE, TRANSITION, condition, joint_gaussian
from scipy.stats import multivariate_normal

import cgkn
from cgkn.filters import tracking
from cgkn.filters.plain_tracking import plain_track
from cgkn.filters.tracking import Dynamics, Measurements, Tracker, smoothed_tracks
from cgkn.inference.assimilation import Assimilation
from cgkn.inference.measurements import of_cells, sample_cells
from cgkn.inference.outputs import Outputs
from cgkn.kernels.joint import System
from cgkn.models.parts.networks import linear_drift
from cgkn.scoring.metrics import nrmse

pytestmark = pytest.mark.xdist_group("closed_loop")
ROWS = 14


def linear_problem(seed):
    """Up to three readings a row, each between two of five cells, and the law of all of it."""
    rng, Q, offset = np.random.default_rng(seed), NOISE @ NOISE.T, np.array([0.1, 0.0, -0.2])
    system = System(Q, np.zeros(3), np.full(3, 99.0), 0)
    dynamics = Dynamics(linear_drift(TRANSITION.T - np.eye(3), offset), system, np.eye(3), 1.0)
    rows = np.repeat(np.arange(ROWS), rng.integers(0, 4, ROWS))
    count, operator = len(rows), rng.standard_normal((5, 3))
    columns, weights = rng.integers(5, size=(count, 2)), rng.dirichlet([1, 1], count)
    variances = rng.uniform(0.05, 0.5, count)
    H = np.zeros((count, ROWS, 3))
    H[np.arange(count), rows] = np.einsum("ij,ijk->ik", weights, operator[columns])
    both = np.vstack([np.eye(3 * ROWS), H.reshape(count, -1)])
    mean, covariance = joint_gaussian(
        np.zeros(3), np.eye(3), [(TRANSITION, offset, Q)] * (ROWS - 1)
    )
    law = both @ mean, both @ covariance @ both.T + np.diag([0] * 3 * ROWS + [*variances])
    values = rng.multivariate_normal(*law)[3 * ROWS :]
    starts = rows.searchsorted(np.arange(ROWS + 1))
    by_reading = (
        columns,
        weights,
        values,
        variances,
        np.full(count, -1),
        columns[:, 0].copy(),
        values,
    )
    given = Measurements(operator, np.empty(0), starts, *by_reading)
    return dynamics, given, law


@pytest.mark.parametrize("seed", range(4))
def test_on_a_linear_system_it_is_the_exact_kalman_filter_and_smoother(seed, monkeypatch):
    monkeypatch.setattr(tracking, "PIECE_BYTES", 0)
    dynamics, given, law = linear_problem(seed)
    tracker, no_inputs, starts, tracks = Tracker(dynamics), np.empty((ROWS, 0)), [], []
    for piece in tracker.pieces(ROWS):
        starts.append(tracker.copy())
        tracks.append(tracker.advance(given, no_inputs, piece))
    smoothed = [track for _, track, _ in smoothed_tracks(starts, given, no_inputs)][::-1]
    assert len(tracks) == 4

    readings = 3 * ROWS + np.arange(len(given.values))
    for found, stops in ((tracks, given.starts[1:]), (smoothed, [len(readings)] * ROWS)):
        means, covariances = (np.concatenate([track[i] for track in found]) for i in (0, 1))
        for t, stop in enumerate(stops):
            mean, covariance = condition(*law, readings[:stop], given.values[:stop])
            own = slice(3 * t, 3 * t + 3)
            np.testing.assert_allclose(means[t], mean[own], atol=1e-9)
            np.testing.assert_allclose(covariances[t], covariance[own, own], atol=1e-9)
    density = multivariate_normal(law[0][readings], law[1][np.ix_(readings, readings)])
    total = sum(track.log_likelihoods.sum() for track in tracks)
    assert total == pytest.approx(density.logpdf(given.values))


def test_the_smoothers_draws_have_the_posteriors_law():
    dynamics, given, law = linear_problem(0)
    rng, no_inputs = np.random.default_rng(0), np.empty((ROWS, 0))
    draws = [
        next(smoothed_tracks([Tracker(dynamics)], given, no_inputs, rng))[2] for _ in range(800)
    ]
    mean, covariance = condition(*law, 3 * ROWS + np.arange(len(given.values)), given.values)
    paths, own = np.reshape(draws, (800, -1)), slice(3 * ROWS)
    scale = np.sqrt(covariance.diagonal()[own])
    assert (np.abs(paths.mean(0) - mean[own]) < 0.15 * scale).all()
    assert (np.abs(np.cov(paths.T) - covariance[own, own]) < 0.2 * np.outer(scale, scale)).all()


@pytest.fixture(scope="module")
def waves():
    """A model of Kuramoto–Sivashinsky from a short training, and a later stretch of the field."""
    data = cgkn.simulate("ks", 9000)
    model = cgkn.fit(data.isel(time=slice(6000)), fields="u", steps=1500, device="cpu")
    return model._fitted, data["u"].values[6000:]


def noisy(fitted, field, count=3, error=0.1):
    exact = sample_cells(field, count)
    values = exact.values + 0.1 * np.random.default_rng(1).standard_normal(len(exact.values))
    return of_cells(
        fitted.basis, exact._replace(values=values, errors=exact.errors + error), len(field)
    )


def test_the_compiled_recursion_equals_its_plain_twin(waves):
    fitted, field = waves
    field = np.vstack([field[:30], field[1500:1530]])
    given, model = noisy(fitted, field), fitted.model

    @torch.no_grad()
    def step(states):
        w = torch.tensor(states, dtype=torch.float32)
        return states + (model.drift_path(w) + model.network.plain(w)).numpy()

    track = Tracker(model.dynamics()).advance(given, np.empty((60, 0)), slice(0, 60))
    assert track.widenings[30:].any()
    compiled = track.means, track.covariances, track.log_likelihoods
    for ours, plain in zip(compiled, plain_track(step, model.dynamics(), given), strict=True):
        np.testing.assert_allclose(ours, plain, atol=2e-3, rtol=2e-3)


def band(fitted, estimate):
    return Outputs.of(fitted.model.spec, fitted.basis).std(estimate)


def test_from_a_wrong_and_confident_start_it_notices_widens_and_recovers(waves):
    fitted, field = waves
    first = Assimilation(fitted.model)
    before = first.update(np.empty((200, 0)), measured=noisy(fitted, field[:200]))
    believed = fitted.basis.mean(before.mean)[-1]
    for start in (700, 1300, 1900, 2500):
        moving, elsewhere = Assimilation(fitted.model), field[start : start + 120]
        moving.restore(first.to_arrays())
        estimate = moving.update(np.empty((120, 0)), measured=noisy(fitted, elsewhere))
        errors = np.sqrt(np.mean((fitted.basis.mean(estimate.mean) - elsewhere) ** 2, 1))
        spread = band(fitted, estimate).mean(1)
        assert estimate.by_row.lost[:3].any()
        assert spread[:4].max() > 5 * spread[60:].mean()
        assert np.sqrt(np.mean((believed - elsewhere[0]) ** 2)) > 0.5
        assert errors[60:].mean() < 0.15


@pytest.mark.slow
def test_it_keeps_the_track_and_an_honest_band_over_a_hundred_thousand_rows(waves):
    """The same stretch again and again, so the truth jumps thirty-three times."""
    fitted, field = waves
    field = np.tile(field, (34, 1))
    estimate = Assimilation(fitted.model).update(
        np.empty((len(field), 0)), measured=noisy(fitted, field)
    )
    errors = fitted.basis.mean(estimate.mean) - field
    each_pass = [
        nrmse(t, t + e) for t, e in zip(np.split(field, 34), np.split(errors, 34), strict=True)
    ]
    assert max(each_pass) < 0.2
    assert np.mean(np.abs(errors) < 2 * band(fitted, estimate)) > 0.9
    assert np.linalg.eigvalsh(estimate.covariance[-1]).min() > 0


def test_an_error_that_is_not_stated_is_estimated(waves):
    fitted, field = waves
    estimate = Assimilation(fitted.model).update(
        np.empty((len(field), 0)), measured=noisy(fitted, field, 8, error=np.nan)
    )
    assert estimate.errors == pytest.approx([0.1], rel=0.1)


def test_the_band_stays_honest_through_a_long_blackout(waves):
    fitted, field = waves
    seen = np.where((np.arange(len(field)) % 300 < 150)[:, None], field, np.nan)
    estimate = Assimilation(fitted.model).update(
        np.empty((len(field), 0)), measured=noisy(fitted, seen)
    )
    inside = np.abs(fitted.basis.mean(estimate.mean) - field) < 2 * band(fitted, estimate)
    assert inside[np.isnan(seen)].mean() > 0.85
