"""The table of observations, against the dense arrays that it stands for."""

import numpy as np
import pytest

from cgkn.observations.table import Observations, merged


def gappy(seed):
    """Three sensors and an input."""
    rng = np.random.default_rng(seed)
    given = rng.standard_normal((20, 4))
    given[:, :3][rng.random((20, 3)) < 0.4] = np.nan
    return given, Observations.of_series(given, 3), rng


def dense(observations):
    return np.hstack([observations.series(3), observations.inputs])


@pytest.mark.parametrize("seed", range(5))
def test_cutting_and_moving_steps_is_indexing_the_rows(seed):
    given, observations, rng = gappy(seed)
    first, stop = np.sort(rng.integers(0, 25, 2))
    np.testing.assert_array_equal(dense(observations.during(slice(first, stop))), given[first:stop])
    np.testing.assert_array_equal(observations.gaps(3), np.isnan(given).any(1))

    places, expected = rng.permutation(30)[:20] - 5, np.full((30, 4), np.nan)
    expected[places + 5] = given
    moved = observations.moved(places, 18)
    np.testing.assert_array_equal(dense(moved), expected[5:23])
    assert (np.diff(moved.steps) >= 0).all()


@pytest.mark.parametrize("seed", range(5))
def test_merging_undoes_any_split(seed):
    _, observations, rng = gappy(seed)
    shuffled = rng.permutation(len(observations.values))
    parts = (observations.where(part) for part in np.array_split(shuffled, 3))
    whole = merged(*parts)
    for name in ("inputs", "steps", "sensors", "values", "errors"):
        np.testing.assert_array_equal(getattr(whole, name), getattr(observations, name))
