import numpy as np
import pytest
import torch
from examples import (
    assert_drawn_from,
    condition,
    joint_gaussian,
    linear_series,
    paper_spec,
    record_of,
    train_model,
    with_defaults,
)
from torch.utils._python_dispatch import TorchDispatchMode

from cgkn.filters import recursion
from cgkn.filters.assimilation import Assimilation, assimilate, filter_of
from cgkn.filters.estimate import Estimate
from cgkn.models.base import Spec
from cgkn.models.build import build_model
from cgkn.observations.table import Observations
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.models import evaluate_model


@pytest.fixture
def linear():
    """A fitted linear model in the data's own units, and its transition."""
    recipe = Recipe(
        dt=1, standardise=False, discrete_time=True, correlated_noise=True, initial_variance=1
    )
    values = linear_series(600).to_numpy() / [1, 10, 100]
    model = train_model(Spec("linear", ("a", "b"), ("c",), recipe), [values])
    model.climatology.inflation.fill_(1)
    model.climatology.state_variance.fill_(1e6)
    xi, factor = model.xi[0].detach().numpy(), model.noise().factor().detach().numpy()
    return model, values, (np.eye(3) + xi[:, 1:], xi[:, 0], factor @ factor.T)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("gaps", [False, True])
def test_filter_and_smoother_are_exact_across_gaps_and_chunks(linear, monkeypatch, smooth, gaps):
    model, values, transition = linear
    monkeypatch.setattr(recursion, "CHUNK_BYTES", 1)
    monkeypatch.setattr(recursion, "KEPT_BYTES", 300)  # The later chunks are filtered again.
    observations = values[100:123, :2].copy()
    if gaps:
        observations[3:10] = observations[14, 0] = observations[16:18, 1] = observations[-1] = (
            np.nan
        )
    estimate = assimilate(model, observations, smooth=smooth)

    law = joint_gaussian(np.array([*observations[0], 0]), np.diag([0.0, 0, 1]), [transition] * 22)
    padded = np.pad(observations, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
    for t in range(1, 23):
        known = [i for i in range(3, 69 if smooth else 3 * t + 3) if not np.isnan(padded[i])]
        mean, covariance = condition(*law, known, padded[known])
        now = slice(3 * t, 3 * t + 3)
        np.testing.assert_allclose(estimate.mean[t], mean[now], atol=1e-8)
        np.testing.assert_allclose(estimate.std[t] ** 2, covariance.diagonal()[now], atol=1e-8)


@pytest.mark.parametrize("smooth", [False, True])
def test_samples_have_the_exact_law_across_gaps_and_chunks(linear, monkeypatch, smooth):
    model, values, transition = linear
    monkeypatch.setattr(recursion, "CHUNK_BYTES", 1)
    given = values[100:115, :2].copy()
    given[3:6] = given[9, 0] = given[-1, 1] = np.nan
    draws = filter_of(model).sample(Observations.of_series(given, 2), 4000, 0, smooth)

    law = joint_gaussian(np.array([*given[0], 0]), np.diag([0.0, 0, 1]), [transition] * 14)
    padded = np.pad(given, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
    known = [i for i in range(3, 45 if smooth else 15) if not np.isnan(padded[i])]
    mean, covariance = condition(*law, known, padded[known])
    own = slice(None) if smooth else slice(12, 15)
    assert_drawn_from(draws.reshape(4000, -1)[:, own], mean[own], covariance[own, own])


def test_the_ensemble_spread_is_the_exact_forecast_variance(linear):
    model, values, transition = linear
    model.climatology.inflation.fill_(1)
    now, belief = Assimilation(model).filter(Observations.of_series(values[:50, :2], 2))
    mean, covariance = joint_gaussian(now.mean[-1], np.diag(now.std[-1] ** 2), [transition] * 6)
    forecast = Estimate.joined(
        [*filter_of(model).forecast([belief], np.empty((6, 1, 0)), 10_000, 0)]
    )
    np.testing.assert_allclose(forecast.mean.ravel(), mean[3:], atol=1e-9)
    np.testing.assert_allclose(forecast.std.ravel() ** 2, covariance.diagonal()[3:], rtol=0.06)


def test_a_long_gap_under_unstable_dynamics_stays_near_the_climatology(linear):
    model, values, _ = linear
    model.climatology.state_variance.copy_(torch.tensor(values.var(0)))
    model.xi.data[0, :, 1:] += 0.4 * torch.eye(3)
    observations = np.vstack([values[:20, :2], np.full((300, 2), np.nan)])
    estimate = assimilate(model, observations)
    assert (np.abs(estimate.mean[-1] - values.mean(0)) < 5 * values.std(0)).all()
    assert (estimate.std[-1, :2] < 1.5 * values.std(0)[:2]).all()


def test_a_diverging_filter_is_a_result(linear):
    model, _, _ = linear
    model.xi.data[0, :, 3] = torch.tensor([0, 0, 1.0])
    table = linear_series(100).set_axis(np.arange(100) / 2)
    evaluation = evaluate_model(model, [record_of(table, ["a", "b"])], None)
    assert np.isnan(evaluation.scores["da"].value)
    assert 2 < float(evaluation.extras["da"]["note"].removeprefix("diverged at t = ")) < 15


@pytest.fixture(scope="module")
def remembering():
    """A linear start with a memory and an input, and its transition in the data's own units."""
    values = linear_series(600).to_numpy() / [1, 10, 100]
    values = np.insert(values, 2, np.random.default_rng(1).standard_normal(600), 1)
    spec = Spec("cgkn", ("a", "b"), ("c",), Recipe(), inputs=("push",))
    settings = {
        "steps": 0,
        "residual_steps": 0,
        "memory": [1, 2],
        "standardise": False,
        "latent": 1,
    }
    model = train_model(with_defaults(spec, values, **settings), [values])
    model.climatology.inflation.fill_(1)
    model.climatology.state_variance.fill_(1e6)
    return model, values


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("compiled", [False, True])
def test_with_a_memory_and_an_input_gaps_are_bridged_exactly(
    remembering, monkeypatch, smooth, compiled
):
    model, values = remembering
    monkeypatch.setattr(recursion, "LONG_STRETCH", 2)
    if not compiled:
        monkeypatch.setattr(model, "compiled_drift", lambda: None)
    given, size, dt = values[100:150, :3].copy(), model.known + 1, model.recipe.dt
    given[8:11, :2] = given[14, 0] = given[-1, 1] = np.nan
    estimate = assimilate(model, given, smooth=smooth)

    F, Q = np.eye(size) + dt * model.drift_path.slope.numpy().T, np.zeros((size, size))
    factor, c = model.noise().factor().detach().numpy(), dt * model.drift_path.offset.numpy()
    Q[np.ix_(model.noisy, model.noisy)] = dt * factor @ factor.T
    steps = [(F, c + change * np.eye(size)[2], Q) for change in np.diff(given[:, 2])]
    first = np.append(np.tile(given[0], 3), 0), np.diag(np.eye(size)[-1])
    law, read = joint_gaussian(*first, steps), model.read_path.slope.numpy()[:, 0]
    rows, columns = np.nonzero(~np.isnan(given[:, :2]))
    for t in (1, 7, 9, 11, 14, 15, 30, 48, 49):
        used = (rows > 0) & (smooth | (rows <= t))
        known = size * rows[used] + columns[used]
        mean, covariance = condition(*law, known, given[rows[used], columns[used]])
        z, P = mean[size * t :][:size], covariance[size * t :, size * t :][:size, :size]
        expected = [*z[:2], read @ z + model.read_path.offset.item()]
        np.testing.assert_allclose(estimate.mean[t], expected, atol=2e-4)
        np.testing.assert_allclose(
            estimate.std[t] ** 2, [*P.diagonal()[:2], read @ P @ read], atol=2e-5
        )


def with_gaps(model, rows):
    given = 0.3 * np.random.default_rng(0).standard_normal((rows, model.observed)).cumsum(0) / 5
    given[10:13] = given[20, ::3] = np.nan
    return given


def test_the_compiled_bridge_equals_its_plain_form_on_a_network(monkeypatch):
    model = build_model(paper_spec("enso", activation="silu", dt=0.1))
    compiled = assimilate(model, with_gaps(model, 30))
    monkeypatch.setattr(model, "compiled_drift", lambda: None)
    plain = assimilate(model, with_gaps(model, 30))
    np.testing.assert_allclose(compiled[:2], plain[:2], atol=1e-5)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.slow
def test_a_banded_ring_nears_the_dense_one_through_gaps_and_smoothing(smooth):
    """Untrained networks link far sites much more than trained ones do."""
    settings = {"latent": 2, "dt": 0.05, "activation": "silu", "filter_bits": 32}
    dense, *banded = (
        build_model(paper_spec("lorenz96", localisation_radius=r, **settings)) for r in (0, 1, 5)
    )
    assert [model.scheme for model in (dense, *banded)] == ["discrete", "banded", "banded"]
    given = with_gaps(dense, 30)
    exact, short, long = (assimilate(m, given, smooth=smooth) for m in (dense, *banded))
    for part in (0, 1):
        error, short_error = (
            np.abs(one[part] - exact[part])[:, 20:].max() for one in (long, short)
        )
        assert error < min(0.02 * short_error, 2e-3 * np.ptp(exact[part][:, 20:]))


@pytest.mark.parametrize("smooth", [False, True])
def test_the_samples_of_a_banded_ring_have_its_spread(smooth):
    settings = {"dt": 0.05, "activation": "silu", "filter_bits": 32, "localisation_radius": 2}
    model = build_model(paper_spec("lorenz96", **settings))
    observations = Observations.of_series(with_gaps(model, 24), 20)
    estimate = assimilate(model, observations, smooth=smooth)
    draws = filter_of(model).sample(observations, 600, 0, smooth)
    np.testing.assert_allclose(draws.std(0), estimate.std, rtol=0.2, atol=1e-9)


@pytest.mark.slow
def test_a_large_banded_ring_never_forms_a_dense_matrix():
    names = [tuple(f"{kind}{i}" for i in range(600)) for kind in "oh"]
    recipe = Recipe(
        layout="ring", latent=2, autoencoder=[4], eta=[4], localisation_radius=2, filter_bits=32
    )
    model = build_model(Spec("cgkn", *names, recipe))
    given = with_gaps(model, 24)
    given[13:15] = np.nan
    with LargestTensor() as largest:
        estimate = assimilate(model, given, smooth=True)
    assert np.isfinite(estimate.std).all()
    assert largest.second_side < 600


class LargestTensor(TorchDispatchMode):
    """Notes the most that the second longest axis of any tensor has been."""

    second_side = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.ndim > 1:
            self.second_side = max(self.second_side, sorted(result.shape)[-2])
        return result
