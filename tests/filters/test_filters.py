from functools import partial

import numpy as np
import pytest
import torch
from examples import condition, joint_gaussian
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from cgkn._kernels.ensemble import Setting
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.loop import loop_filter
from cgkn.filters.run import run_filter
from cgkn.filters.scan import scan_filter
from cgkn.models.steps import Coefficients, Gaussian, Noise, Steps, discretise, to_dense
from cgkn.replication.benchmarks.filters import random_problem
from cgkn.replication.paper.truth.ensemble_filters import enkbf, square_root_update
from cgkn.systems.lorenz96 import lorenz96

FORMS = [loop_filter, compiled_filter, scan_filter]


def gradients(form, steps, start):
    leaves = [array.clone().requires_grad_() for array in (*steps, *start)]
    means = form(Steps(*leaves[:6]), Gaussian(*leaves[6:])).means
    found = torch.autograd.grad(means.sin().sum(), leaves)
    # Q and the initial covariance are symmetric, so only that part of their gradient counts.
    return [means, *((g + g.mT) / 2 if i in (5, 7) else g for i, g in enumerate(found))]


def assert_all_close(ours, theirs, tolerance):
    for mine, other in zip(ours, theirs, strict=True):
        assert other.isfinite().all()
        assert_close(mine.double(), other, rtol=0, atol=tolerance * other.abs().max().item())


def constant_steps(length, dt, a, h, sigma1, sigma2):
    def full(value, *shape):
        return torch.full(shape, value, dtype=torch.float64)

    zero = full(0.0, length, 1)
    coefficients = Coefficients(zero, full(h, length, 1, 1, 1), zero, full(a, length, 1, 1, 1))
    steps = discretise(coefficients, zero, Noise(full(sigma1, 1), full(sigma2, 1)), dt)
    return steps, Gaussian(full(0.0, 1), full(0.01, 1, 1))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("sites", "correlated"), [(1, False), (1, True), (6, False)])
def test_filter_equals_the_exact_joint_gaussian(form, sites, correlated):
    torch.manual_seed(0)
    length, dt, m, n = 7, 0.1, 2 * sites, 3 * sites

    def normal(*shape):
        return torch.randn(*shape, dtype=torch.float64)

    reach = (3, 5) if sites > 1 else (1, 1)
    g1, g2 = normal(length, sites, 2, 3 * reach[0]), normal(length, sites, 3, 3 * reach[1])
    f1, f2, u1 = normal(length, m), normal(length, n), normal(length + 1, m)
    mixing = torch.eye(m + n) + normal(m + n, m + n).tril(-1) if correlated else None
    noise = Noise(0.5 + normal(m).abs(), 0.5 + normal(n).abs(), mixing)
    start = Gaussian(normal(n), torch.eye(n, dtype=torch.float64))
    result = form(discretise(Coefficients(f1, g1, f2, g2), u1.diff(dim=0), noise, dt), start, True)

    G = torch.cat([to_dense(g1, n), to_dense(g2, n)], 1).numpy()
    F = np.eye(m + n) + dt * np.pad(G, [(0, 0), (0, 0), (m, 0)])
    Q = dt * (noise.factor() @ noise.factor().T).numpy()
    transitions = zip(F, dt * np.hstack([f1, f2]), [Q] * length, strict=True)
    law = joint_gaussian(np.hstack([u1[0], start.mean]), np.diag([0.0] * m + [1] * n), transitions)
    index = np.arange(len(law[0])).reshape(length + 1, -1)
    for t in range(1, length + 1):
        known, v = index[1 : t + 1, :m].ravel(), index[t, m:]
        mean, covariance = condition(*law, known, u1[1 : t + 1].numpy().ravel())
        np.testing.assert_allclose(result.means[t - 1], mean[v], atol=1e-8)
        np.testing.assert_allclose(result.covariances[t - 1], covariance[np.ix_(v, v)], atol=1e-8)


def test_a_band_wraps_round_the_ring():
    band = torch.tensor([1.0, 2, 3]).expand(4, 1, 3)
    expected = [[2, 3, 0, 1], [1, 2, 3, 0], [0, 1, 2, 3], [3, 0, 1, 2]]
    assert to_dense(band, 4).tolist() == expected


@pytest.mark.parametrize("form", [compiled_filter, scan_filter])
@pytest.mark.parametrize("size", [(1, 1, 10, 2500), (1, 4, 10, 1000), (6, 1, 3, 600)])
def test_gradients_equal_autograd_over_a_long_unstable_window(form, size):
    steps, start = random_problem(*size, growth=3.0)
    A = to_dense(steps.A, len(start.mean))
    assert torch.linalg.multi_dot(list(A[:300])).norm() > 1e3
    assert_all_close(gradients(form, steps, start), gradients(loop_filter, steps, start), 1e-8)


@pytest.mark.parametrize("seed", range(16))
def test_every_form_agrees_at_random_sizes(seed):
    rng = np.random.default_rng(seed)
    sites = int(rng.choice([1, 1, 5, 7, 12]))
    observed, latent = rng.integers(1, 20 if sites == 1 else 8, 2).tolist()
    steps, start = random_problem(sites, observed, latent, int(rng.integers(1, 12)), seed)
    expected = gradients(loop_filter, steps, start)
    for form in (compiled_filter, scan_filter):
        assert_all_close(gradients(form, steps, start), expected, 1e-10)


EULER_LOOP, EULER_COMPILED = (partial(f, scheme="euler") for f in (loop_filter, compiled_filter))


@pytest.mark.parametrize(
    "size", [(1, 1, 10, 1500), (1, 4, 10, 300), (1, 17, 3, 9), (5, 2, 3, 40), (20, 1, 6, 30)]
)
def test_the_compiled_euler_scheme_equals_the_loop_and_autograd(size):
    steps, start = random_problem(*size)
    expected = gradients(EULER_LOOP, steps, start)
    assert_all_close(gradients(EULER_COMPILED, steps, start), expected, 1e-9)
    single = Steps(*(a.float() for a in steps)), Gaussian(*(a.float() for a in start))
    assert_all_close(gradients(EULER_COMPILED, *single), expected, 1e-3)
    assert_close(*(form(steps, start, True).covariances for form in (EULER_COMPILED, EULER_LOOP)))


def test_single_precision_follows_double_on_the_ring():
    steps, start = random_problem(20, 1, 6, 30)
    single = Steps(*(a.float() for a in steps)), Gaussian(*(a.float() for a in start))
    assert_all_close(
        gradients(compiled_filter, *single), gradients(loop_filter, steps, start), 1e-4
    )


@pytest.mark.parametrize("form", FORMS)
def test_batches_and_chunks_change_nothing(form):
    steps, start = random_problem(1, 2, 3, 20)
    whole = form(steps, start).means
    halves = [
        Steps(*(a[part] for a in steps[:4]), *steps[4:]) for part in (slice(10), slice(10, 20))
    ]
    middle = form(halves[0], start).final
    both = Steps(*map(torch.stack, zip(*(h[:4] for h in halves), strict=True)), *steps[4:])
    starts = Gaussian(*map(torch.stack, zip(start, middle, strict=True)))
    assert_close(form(both, starts).means.flatten(0, 1), whole)


@pytest.mark.parametrize("scheme", ["euler", "discrete"])
def test_both_schemes_reach_the_kalman_bucy_steady_state(scheme):
    a, h, sigma1, sigma2 = -1.0, 2.0, 0.5, 0.8
    final = run_filter(*constant_steps(2000, 0.001, a, h, sigma1, sigma2), scheme).final
    riccati_root = sigma1**2 / h**2 * (a + np.hypot(a, h * sigma2 / sigma1))
    assert final.covariance.item() == pytest.approx(riccati_root, rel=5e-3)


def test_only_the_discrete_scheme_stays_positive_at_a_long_step():
    problem = constant_steps(10, 0.5, -1.0, 5.0, 0.1, 1.0)
    assert (run_filter(*problem, "discrete", True).covariances > 0).all()
    assert (run_filter(*problem, "euler", True).covariances < 0).any()


def test_the_compiled_filter_refuses_mismatched_arrays():
    steps, start = random_problem(1, 2, 3, 5)
    with pytest.raises(ValueError, match="disagree"):
        compiled_filter(steps._replace(b=steps.b[:4]), start)


def test_off_the_cpu_the_number_of_operations_grows_with_the_log_of_the_length():
    class Counter(TorchDispatchMode):
        calls = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            self.calls += 1
            return function(*args, **(kwargs or {}))

    def calls(length):
        steps, start = random_problem(1, 1, 2, length)
        with Counter() as counter:
            run_filter(
                Steps(*(a.to("meta") for a in steps)), Gaussian(*(a.to("meta") for a in start))
            )
        return counter.calls

    assert calls(4096) < 2.2 * calls(64)


def linear_drift(u, matrix, out):
    out[:] = matrix @ u


@pytest.mark.parametrize("damped", [False, True])
def test_a_large_enkbf_follows_the_kalman_filter(damped):
    rng, dt, sigma = np.random.default_rng(0), 0.01, np.array([0.5, 0.8])
    drift, u = np.array([[0.0, 2.0], [0.0, -1.0]]), np.zeros((600, 2))
    for t in range(1, len(u)):
        u[t] = u[t - 1] + drift @ u[t - 1] * dt + sigma * dt**0.5 * rng.standard_normal(2)
    setting = Setting(np.array([0]), np.array([1]), sigma, dt, damped)
    mean, spread = enkbf(linear_drift, drift, setting, u[:, :1], 4000, seed=1)
    steps, start = constant_steps(len(u) - 1, dt, -1.0, 2.0, *sigma)
    exact = loop_filter(steps._replace(y=torch.tensor(np.diff(u[:, :1], axis=0))), start, True)
    np.testing.assert_allclose(mean[200:], exact.means[199:], atol=0.06)
    assert spread[200:].mean() == pytest.approx(exact.final.covariance.item() ** 0.5, rel=0.03)


@pytest.mark.parametrize("damped", [False, True])
def test_the_compiled_enkbf_takes_the_textbook_steps(damped):
    system, members, dt = lorenz96(10), 21, 0.01
    seen, hidden, sigma = (
        np.array([4, 0, 7]),
        np.array([1, 2, 3, 5, 6, 8, 9]),
        np.arange(1, 11) / 20,
    )
    observations = system.simulate(330, 0)[300:, seen]
    setting = Setting(seen, hidden, sigma, dt, damped)
    mean, spread = enkbf(system.drift, system.constants, setting, observations, members, seed=3)

    u = np.zeros((10, members))
    normals = torch.randn(29, 7, members, generator=torch.Generator().manual_seed(3)).numpy()
    for before, after, normal in zip(observations, observations[1:], normals, strict=False):
        u[seen] = before[:, None]
        rate = (np.roll(u, -1, 0) - np.roll(u, 2, 0)) * np.roll(u, 1, 0) - u + 8
        covariance = np.cov(u[hidden], rate[seen])
        noise = np.diag(sigma[seen] ** 2) + damped * dt * covariance[7:, 7:]
        expected = (rate[seen] + rate[seen].mean(1, keepdims=True)) * dt / 2
        news = covariance[:7, 7:] @ np.linalg.solve(noise, (after - before)[:, None] - expected)
        u[hidden] += rate[hidden] * dt + sigma[hidden, None] * dt**0.5 * normal + news
    np.testing.assert_allclose(mean[-1], u[hidden].mean(1), rtol=1e-3)
    np.testing.assert_allclose(spread[-1], u[hidden].std(1, ddof=1), rtol=1e-3)


def test_an_enkbf_that_diverges_is_nan_from_there_on():
    setting = Setting(np.array([0]), np.array([1]), np.ones(2), 0.01, False)
    growth = np.array([[0.0, 0.0], [0.0, 900.0]])
    mean, spread = enkbf(linear_drift, growth, setting, np.zeros((300, 1)), 3, seed=0)
    lost = np.isnan(mean[:, 0])
    assert 10 < lost.argmax() == (~lost).sum()
    assert (np.isnan(spread) == np.isnan(mean)).all()


def test_the_square_root_update_gives_the_kalman_mean_and_covariance():
    rng = np.random.default_rng(0)
    ensemble = rng.standard_normal((5, 5)) @ rng.standard_normal((5, 30))
    noise, observation = np.array([0.3, 0.1]), np.array([1.0, -2.0])
    stacked = np.vstack([ensemble, ensemble[:2]])
    covariance = np.cov(stacked) + np.diag([0] * 5 + [*noise**2])
    mean, covariance = condition(stacked.mean(1), covariance, [5, 6], observation)
    square_root_update(ensemble, observation, noise)
    np.testing.assert_allclose(ensemble.mean(1), mean[:5], atol=1e-10)
    np.testing.assert_allclose(np.cov(ensemble), covariance[:5, :5], atol=1e-10)
