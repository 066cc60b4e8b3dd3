"""Observations between steps and over time, against one Gaussian over the whole record."""

import numpy as np
import pytest
import test_extended
import test_tiled
from examples import NOISE, TRANSITION, assert_drawn_from, condition, joint_gaussian

from cgkn.filters import extended, kalman
from cgkn.filters.assimilation import Assimilation, filter_of
from cgkn.filters.estimate import NO_BELIEF
from cgkn.observations.functions import as_function
from cgkn.observations.operators import AREA, FUNCTION, Operators
from cgkn.observations.table import Observations

ROWS = test_tiled.ROWS


def modal():
    """Give the model, the law of its cells in all rows, and what turns its estimate into those."""
    model = test_extended.linear_problem(0)[0]
    transition = TRANSITION, np.array([0.1, 0.0, -0.2]), model.noise_covariances()[1]
    assert np.allclose(transition[2], NOISE @ NOISE.T, atol=1e-4)
    mean, C = joint_gaussian(np.zeros(3), 9 * np.eye(3), [transition] * (ROWS - 1))
    H = np.kron(np.eye(ROWS), model.spec.basis.patterns.T)
    return model, (H @ mean, H @ C @ H.T), model.spec.basis.patterns


def multiscale():
    model = test_tiled.fitted()
    return model, test_tiled.prior(model), np.eye(test_tiled.CELLS)


@pytest.fixture(scope="module", params=[modal, multiscale])
def problem(request):
    """Each observation is a mean of three cells. Its weights in time are found by sampling."""
    model, (mean, C), cells = request.param()
    rng, count, size = np.random.default_rng(0), 24, cells.shape[1]
    steps = np.sort(rng.integers(1, ROWS, count))
    early = rng.choice([0, 0.25, 0.6], count)
    durations = np.minimum(rng.choice([1, 1, 2, 3.5, 5], count), steps + 1 - early)
    columns, weights = rng.integers(size, size=(count, 3)), rng.dirichlet([1, 1, 1], count)
    H = np.zeros((count, ROWS, size))
    for i in range(count):
        instants = steps[i] - early[i] - np.arange(0.025, durations[i], 0.05)
        for row in np.ceil(instants).astype(int):
            np.add.at(H[i, row], columns[i], weights[i] / len(instants))
    both, errors = np.vstack([np.eye(len(mean)), H.reshape(count, -1)]), np.full(count, 0.1)
    law = both @ mean, both @ C @ both.T + np.diag([*0 * mean, *errors**2])
    values = rng.multivariate_normal(*law)[len(mean) :]
    operators = Operators(columns, weights, np.full(count, AREA, np.int8))
    own = steps, np.arange(count), values, errors, steps, -early, durations
    return model, Observations(np.empty((ROWS, 0)), operators, *own), law, cells


def exact(problem, stop=None):
    _, observations, law, cells = problem
    first, values = ROWS * cells.shape[1], observations.values[:stop]
    mean, C = condition(*law, first + np.arange(len(values)), values)
    return mean[:first].reshape(ROWS, -1), C[:first, :first]


def test_the_filter_and_the_smoother_are_exact(problem, monkeypatch):
    monkeypatch.setattr(extended, "PIECE_BYTES", 0)
    monkeypatch.setattr(kalman, "PIECE_ROWS", 4)
    model, observations, _, cells = problem
    smoothed, (mean, C) = Assimilation(model).smooth(observations), exact(problem)
    np.testing.assert_allclose(smoothed.mean @ cells, mean, atol=2e-4)
    variance = model.spec.basis.variance(smoothed.hidden_spread(0))
    np.testing.assert_allclose(variance.ravel(), C.diagonal(), atol=2e-4)
    filtered = Assimilation(model).filter(observations)[0]
    for row, stop in enumerate(observations.starts()[1:]):
        np.testing.assert_allclose(
            filtered.mean[row] @ cells, exact(problem, stop)[0][row], atol=2e-4
        )


def test_a_record_may_come_row_by_row(problem):
    model, observations, *_ = problem
    method, belief = filter_of(model), NO_BELIEF
    whole, last = method.filter(observations)
    for row in range(ROWS):
        part, belief = method.filter(observations.with_lives().during(slice(row, row + 1)), belief)
        method.check(belief)
        np.testing.assert_allclose(part.mean[0], whole.mean[row], atol=1e-5)
    np.testing.assert_allclose(belief.covariance, last.covariance, atol=1e-8)
    assert belief.mean.shape == method.filter(observations.where(slice(0)))[1].mean.shape


def test_samples_have_the_exact_law(problem):
    model, observations, _, cells = problem
    draws = filter_of(model).sample(observations, 5000, 0, smooth=True) @ cells
    mean, C = exact(problem)
    assert_drawn_from(draws.reshape(5000, -1), mean.ravel(), C)


def test_a_linear_function_is_assimilated_exactly(problem):
    model, observations, _, cells = problem
    function = as_function("gauge", lambda u: 7 - 3 * u, {"u": 0.0})
    kinds = np.where(np.arange(len(observations.values)) % 2, FUNCTION, AREA).astype(np.int8)
    through = observations._replace(
        operators=observations.operators._replace(kinds=kinds),
        values=np.where(kinds == AREA, observations.values, 7 - 3 * observations.values),
        errors=np.where(kinds == AREA, 0.1, 0.3),
    )
    found = Assimilation(model, functions=[function]).smooth(through)
    np.testing.assert_allclose(found.mean @ cells, exact(problem)[0], atol=2e-4)
    plain = Assimilation(model).filter(observations)[0].innovations.values
    np.testing.assert_allclose(
        found.innovations.values, plain * np.where(kinds == AREA, 1, -3), atol=1e-3
    )
