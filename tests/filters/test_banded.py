"""The filter whose covariance is cut off some sites out."""

import pytest
import torch
from test_filters import assert_all_close

from cgkn.filters.banded import banded_filter, plain_banded_filter
from cgkn.filters.compiled import compiled_filter
from cgkn.filters.steps import Gaussian, Steps, to_band, to_dense
from cgkn.replication.benchmarks.filters import random_problem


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
    ("size", "reach"), [((11, 1, 6, 25), 2), ((8, 2, 2, 12), 1), ((15, 1, 2, 9), 3)]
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
