"""The tiles' filter, against one Gaussian over the whole record."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from scipy.ndimage import gaussian_filter
from scipy.stats import multivariate_normal

import cgkn
from cgkn.filters import kalman
from cgkn.filters.tiled import TiledFilter
from cgkn.models.parts import tiles
from cgkn.observations.table import Observations

CELLS, ROWS = 30, 9


def fitted():
    noise = np.random.default_rng(0).standard_normal((200, CELLS))
    field = xr.DataArray(5 + gaussian_filter(noise, (1, 1.5)), dims=["time", "x"], name="u")
    options = {"method": "multiscale", "modes": 3, "progress": False}
    return cgkn.fit(field, fields="u", **options)._fitted.model


@pytest.fixture(scope="module")
def model():
    return fitted()


@pytest.fixture(scope="module")
def observations():
    """One row has none, and one has more than the state has entries."""
    rng = np.random.default_rng(1)
    steps = np.repeat(np.arange(ROWS), [4, 9, 0, 45, 1, 6, 6, 2, 7])
    values = 5 + 0.2 * rng.standard_normal(len(steps))
    cells = rng.integers(CELLS, size=len(steps))
    found = Observations.of_columns(np.empty((ROWS, 0)), steps, cells, values)
    return found._replace(errors=rng.uniform(0.05, 0.2, len(steps)))


def prior(model):
    """Give the mean and covariance of all cells in all rows, from the model's equations."""
    own = type(model.scales)(*(array.astype(float) for array in model.scales))
    centre, scale = model.variable_units()
    F, H = block_diag(own.transition.T, np.diag(own.memory)), np.c_[own.loadings.T, np.eye(CELLS)]
    small = own.local_noise[0] / (1 - np.outer(own.memory, own.memory))
    means, covariances = [np.zeros(len(F))], [block_diag(own.covariance, small)]
    for _ in range(ROWS - 1):
        means.append(F @ means[-1] + np.pad(own.forcing[0], (0, CELLS)))
        covariances.append(F @ covariances[-1] @ F.T + block_diag(own.noise, own.local_noise[0]))

    def block(t, u):
        if t < u:
            return block(u, t).T
        return scale[0] ** 2 * H @ np.linalg.matrix_power(F, t - u) @ covariances[u] @ H.T

    mean = centre + scale * (own.climatology + np.array(means) @ H.T)
    return mean.ravel(), np.block([[block(t, u) for u in range(ROWS)] for t in range(ROWS)])


def posterior(model, given):
    (mean, C), at = prior(model), given.steps * CELLS + given.sensors
    least = model.spec.constants.localisation.least_variance * model.variable_units()[1][0] ** 2
    S = C[np.ix_(at, at)] + np.diag(given.errors**2 + least)
    gain = np.linalg.solve(S, C[at]).T
    likelihood = multivariate_normal(mean[at], S).logpdf(given.values)
    return (mean + gain @ (given.values - mean[at])).reshape(ROWS, -1), C - gain @ C[at], likelihood


def test_with_one_tile_the_filter_and_the_smoother_are_exact(model, observations, monkeypatch):
    monkeypatch.setattr(kalman, "PIECE_ROWS", 4)
    mean, C, likelihood = posterior(model, observations)
    smoothed = TiledFilter(model).smooth(observations)
    np.testing.assert_allclose(smoothed.mean, mean, atol=1e-5)
    np.testing.assert_allclose(smoothed.std.ravel(), np.sqrt(C.diagonal()), atol=1e-5)
    assert smoothed.diagnostics.log_likelihood.sum() == pytest.approx(likelihood, abs=1e-3)

    filtered = TiledFilter(model).filter(observations)[0]
    for row in (0, 2, 3, 6):
        mean, C, _ = posterior(model, observations.where(observations.steps <= row))
        np.testing.assert_allclose(filtered.mean[row], mean[row], atol=1e-5)
        std = np.sqrt(C.diagonal()).reshape(ROWS, -1)
        np.testing.assert_allclose(filtered.std[row], std[row], atol=1e-5)


def test_samples_have_the_exact_covariance_between_cells_and_rows(model, observations):
    mean, C, _ = posterior(model, observations)
    draws = TiledFilter(model).sample(observations, 6000, 0, smooth=True).reshape(6000, -1)
    std = np.sqrt(C.diagonal())
    assert abs((draws.mean(0) - mean.ravel()) / std).max() < 0.06
    assert abs((np.cov(draws.T) - C) / np.outer(std, std)).max() < 0.08


def test_overlapping_tiles_come_near_to_the_single_one(model, observations, monkeypatch):
    for name, value in {"CORE": 5, "SIZE": 17, "LARGEST_SINGLE": 0}.items():
        monkeypatch.setattr(tiles, name, value)
    tiled = fitted()
    assert tiled.points.tiles.shape == (6, 17)
    whole, parts = (TiledFilter(own).smooth(observations) for own in (model, tiled))
    assert np.sqrt(np.mean(((parts.mean - whole.mean) / whole.std) ** 2)) < 0.2
    np.testing.assert_allclose(parts.std, whole.std, rtol=0.15)

    draws = TiledFilter(tiled).sample(observations, 2000, 0, smooth=True)
    np.testing.assert_allclose(draws.std(0), parts.std, rtol=0.15)
    # A tile's border leaves no seam.
    C = posterior(model, observations)[1][2 * CELLS :, 2 * CELLS :][:CELLS, :CELLS]
    exact = np.sqrt(np.diff(np.diff(C, axis=0), axis=1).diagonal())
    np.testing.assert_allclose(np.diff(draws[:, 2]).std(0), exact, rtol=0.2)
