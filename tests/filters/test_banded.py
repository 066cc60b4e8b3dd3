"""The filter whose covariance is cut off some sites out."""

import copy

import numpy as np
import pytest
import torch
from examples import paper_spec
from test_filters import assert_all_close
from torch.testing import assert_close

from cgkn._kernels.bands import TINY_VARIANCE
from cgkn.filters.assimilation import Assimilation, assimilate
from cgkn.filters.banded import banded_filter
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.estimate import NO_BELIEF, Estimate
from cgkn.filters.held import held_filter
from cgkn.models.build import build_model
from cgkn.models.steps import Filtered, Gaussian, Steps, to_band, to_dense
from cgkn.observations.table import Observations
from cgkn.replication.benchmarks.filters import random_problem
from cgkn.training.holding import longest_interval


def plain_banded_filter(steps, start, keep_covariances=False):
    """This filters one series on dense matrices. The kernel is tested against it."""
    (sites, _, width), n = start.covariance.shape, len(start.mean)
    on_band = to_dense(torch.ones_like(start.covariance), n)
    mean, P = start.mean, to_dense(start.covariance, n)
    means, covariances = [], []
    for y, H, A, b in zip(
        steps.y, to_dense(steps.H, n), to_dense(steps.A, n), steps.b, strict=True
    ):
        for value, h, R in zip(y, H, steps.R, strict=True):
            g = (P + P.T) / 2 @ h
            least = (g**2 / (P.diagonal() + TINY_VARIANCE)).max().detach()
            S = R + torch.maximum(h @ g, least)
            mean = mean + g * (value - h @ mean) / S
            P = P - on_band * g.outer(g) / S
        mean, P = A @ mean + b, on_band * (A @ P @ A.T)
        P = P + torch.diag(P.diagonal().abs() - P.diagonal() + steps.Q)
        means.append(mean)
        covariances.append(to_band(P, sites, width))
    kept = torch.stack(covariances) if keep_covariances else None
    return Filtered(torch.stack(means), kept, Gaussian(mean, covariances[-1]))


def cut(steps, start, reach):
    sites, q = steps.A.shape[-3:-1]
    band = to_band(start.covariance, sites, (2 * reach + 1) * q)
    return steps._replace(Q=steps.Q.diagonal()), Gaussian(start.mean, band)


def in_single(steps, start):
    return Steps(*(a.float() for a in steps)), Gaussian(*(a.float() for a in start))


def gradients(form, steps, start):
    leaves = [array.clone().requires_grad_() for array in (*steps, *start)]
    result = form(Steps(*leaves[:6]), Gaussian(*leaves[6:]), True)
    *found, dP = torch.autograd.grad(result.means.sin().sum(), leaves)
    dP = to_dense(dP, len(start.mean))
    return [result.means, result.covariances, *found, dP + dP.T]


@pytest.mark.parametrize(
    ("size", "reach"),
    [
        ((11, 1, 6, 25), 2),
        ((8, 2, 2, 12), 1),
        pytest.param((15, 1, 2, 9), 3, marks=pytest.mark.slow),  # Each size compiles anew.
    ],
)
def test_the_kernel_and_its_adjoint_equal_plain_autograd(size, reach):
    problem = cut(*random_problem(*size), reach)
    expected = gradients(plain_banded_filter, *problem)
    assert_all_close(gradients(banded_filter, *in_single(*problem)), expected, 2e-4)


@pytest.mark.slow
def test_a_longer_reach_comes_ever_closer_to_the_dense_filter():
    steps, start = random_problem(30, 1, 2, 150, growth=-3.0)
    dense = compiled_filter(steps, start).means
    errors = [
        (banded_filter(*in_single(*cut(steps, start, reach))).means - dense).abs().max().item()
        for reach in (2, 4, 8)
    ]
    assert errors[0] < 0.05 * dense.abs().max()
    assert errors[0] > 5 * errors[1] > 25 * errors[2]


def test_it_stays_stable_and_positive_over_a_million_unstable_steps():
    steps, state = in_single(*cut(*random_problem(8, 1, 2, 10_000, growth=1.0), 1))
    steps = steps._replace(H=10 * steps.H)
    assert torch.linalg.multi_dot(list(to_dense(steps.A[:1000], 16))).norm() > 1e3
    largest = []
    for _ in range(100):
        means, covariances, state = banded_filter(steps, state, True)
        variances = covariances.diagonal(2, -2, -1)
        assert (variances >= steps.Q.reshape(8, 2)).all()
        largest.append([means.abs().max(), variances.max()])
    assert (torch.tensor(largest[1:]) < 1.01 * torch.tensor(largest[1])).all()


def test_no_update_makes_a_variance_negative_even_if_the_band_is_far_from_positive():
    steps, start = cut(*random_problem(8, 1, 2, 1), 1)
    identity = torch.eye(6)[2:4].expand_as(start.covariance)
    steps = steps._replace(A=torch.eye(10)[4:6].expand_as(steps.A), R=1e-6 * steps.R, Q=0 * steps.Q)
    problem = in_single(steps, Gaussian(start.mean, 1.9 * identity - 0.9))
    variances = banded_filter(*problem).final.covariance.diagonal(2, -2, -1)
    assert ((variances >= 0) & (variances <= 1)).all()


def test_a_ring_too_small_for_the_band_is_refused():
    with pytest.raises(ValueError, match="disagree"):
        banded_filter(*cut(*random_problem(10, 1, 2, 3), 2))


@pytest.fixture(scope="module")
def ring():
    """A ring model whose coefficients vary slowly along its record."""
    spec = paper_spec("lorenz96", localisation_radius=2, filter_bits=32, dt=0.02, activation="silu")
    phases = np.random.default_rng(0).uniform(0, 6, 20)
    return build_model(spec), np.sin(0.02 * np.arange(240)[:, None] + phases)


def holding(model, every):
    model = copy.deepcopy(model)
    model.recipe = model.recipe.changed(covariance_every=every)
    return model


def test_the_held_filter_equals_its_equations_on_dense_matrices(ring):
    (model, values), k = ring, 4
    x = model.scaled(values[:14]).double()
    with torch.no_grad():
        steps, start = model.steps(x), model.prior()
    renews = np.arange(13) % k == 1
    system = model.compiled_eta(), model.noise(), model.recipe.dt
    found = held_filter(x, *system, start, k, renews, True)

    mean, P, identity = start.mean, start.covariance, torch.eye(120)
    extra, covariances = to_band(torch.diag(steps.Q), 20, 30) * (k - 1) / 2, []
    for t, (H, A) in enumerate(zip(to_dense(steps.H, 120), to_dense(steps.A, 120), strict=True)):
        for y, h, R in zip(steps.y[t], H, steps.R, strict=True):
            g = to_dense(P, 120) @ h
            mean = mean + g * (y - h @ mean) / (R + h @ g * k / 2)
        mean, G = A @ mean + steps.b[t], A - identity
        assert_close(found.means[t].double(), mean, rtol=1e-3, atol=1e-5)
        if renews[t]:
            longer = to_band(identity + k * G + k * (k - 1) / 2 * G @ G, 20, 30)
            one = Steps(*(a[t : t + 1] for a in steps[:4]), steps.R / k, steps.Q)
            P = plain_banded_filter(one._replace(A=longer[None]), Gaussian(mean, P + extra))
            covariances.append(P := P.final.covariance + extra)
    assert_close(found.covariances.double(), torch.stack(covariances), rtol=1e-3, atol=1e-5)


def test_holding_stays_near_the_exact_filter_and_the_smoother_does_not_hold(ring):
    model, values = ring
    exact, near, far = (assimilate(holding(model, k), values) for k in (1, 2, 8))
    for part in ("mean", "std"):
        errors = [np.abs(getattr(e, part) - getattr(exact, part))[100:].mean() for e in (near, far)]
        assert 0 < errors[0] < errors[1] < 0.05 * np.abs(getattr(exact, part)[100:, 20:]).mean()
    smoothed = [assimilate(holding(model, k), values[:40], smooth=True).mean for k in (1, 8)]
    np.testing.assert_array_equal(*smoothed)


def test_a_held_filter_in_parts_equals_the_whole_through_gaps_and_a_restart(ring):
    model, values = holding(ring[0], 5), ring[1].copy()
    values[[7, 130, 131]] = values[133, :3] = np.nan
    whole, parts, belief = assimilate(model, values), [], NO_BELIEF
    for part in np.split(values, [1, 2, 4, 9, 11, 128, 131, 135, 136, 137]):
        estimate, belief = Assimilation(model).filter(Observations.of_series(part, 20), belief)
        parts.append(estimate)
    joined = Estimate.joined(parts)
    np.testing.assert_allclose(joined[:2], whole[:2], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(joined.innovations, whole.innovations, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("error", "width", "chosen"), [(0.002, 0, 4), (0, 0.02, 2), (0.1, 0, 1)])
def test_validation_takes_the_longest_interval_that_moves_neither_score(error, width, chosen):
    truth, noise = np.random.default_rng(0).standard_normal((2, 20_000, 1))

    def estimate(k):
        return truth + noise * (1 + error * (k - 1)), np.full_like(truth, 1 - width * (k - 1))

    assert longest_interval(truth, estimate) == chosen
