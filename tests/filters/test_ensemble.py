"""The localised ensemble update, against Gaussian conditioning."""

import numpy as np
import pytest
from examples import condition
from scipy.stats import multivariate_normal

from cgkn._kernels import localised
from cgkn._kernels.extended import Adaptation
from cgkn.constants import ExtendedConstants
from cgkn.filters.ensemble import gaussian_taper
from cgkn.models.parts.grid import Grid

MEMBERS = 12


def analysed(window, taper, cells, weights, values, variances):
    """The window's last ensemble is the present one."""
    after, sites = window.copy(), window.shape[2]
    known = np.full(len(values), -1)
    given = localised.Located(cells[:, 0] % sites, cells, weights, values, variances, known)
    adapted = Adaptation(np.zeros(sites), np.ones(1), np.ones(1))
    work = np.empty((2, MEMBERS), np.float32)
    own = given, 0, len(values), adapted, after, len(window) - 1, np.ones(len(window)), taper
    return after, localised.analyse(*own, ExtendedConstants(), *work)


@pytest.mark.parametrize("seed", range(3))
def test_without_a_taper_it_conditions_the_members_gaussian_and_the_earlier_rows(seed):
    rng, grid = np.random.default_rng(seed), Grid((2, 3), (False, True))
    window = rng.standard_normal((2, 2, grid.sites, MEMBERS), np.float32)
    cells, weights = rng.integers(12, size=(4, 2)), rng.random((4, 2))
    values, variances = rng.standard_normal(4), rng.uniform(0.1, 1, 4)
    flat = gaussian_taper(grid, 0, 3)
    after, likelihood = analysed(window, flat, cells, weights, values, variances)

    measured = (weights[..., None] * window[-1].reshape(12, -1)[cells]).sum(1)
    both = np.vstack([window.reshape(24, -1), measured])
    covariance = np.cov(both) + np.diag([*np.zeros(24), *variances])
    mean, exact = condition(both.mean(1), covariance, np.arange(24, 28), values)
    np.testing.assert_allclose(after.mean(-1).ravel(), mean[:24], atol=1e-5)
    np.testing.assert_allclose(np.cov(after.reshape(24, -1)), exact[:24, :24], atol=1e-5)
    law = multivariate_normal(measured.mean(1), covariance[24:, 24:])
    assert likelihood == pytest.approx(law.logpdf(values), rel=1e-4)


@pytest.mark.parametrize("periodic", [False, True])
def test_an_observation_fades_with_distance_and_crosses_only_a_periodic_edge(periodic):
    taper = gaussian_taper(Grid((1, 20), (False, periodic)), 2, 3)
    alike = np.random.default_rng(0).standard_normal(MEMBERS, np.float32)
    window = np.tile(alike, (1, 1, 20, 1))
    one = np.array([[1]]), np.ones((1, 1)), np.full(1, 5.0), np.ones(1)
    moves = (analysed(window, taper, *one)[0] - window).mean(-1).ravel()
    apart = np.abs(np.arange(20) - 1)
    apart = np.minimum(apart, 20 - apart) if periodic else apart
    near = apart < 6
    np.testing.assert_allclose(moves[near] / moves[1], np.exp(-(apart[near] ** 2) / 8), atol=1e-5)
    assert not moves[apart > 6].any()
