import numpy as np

import cgkn
from cgkn.systems.toys import lorenz63
from cgkn.training.gaps import fill_short_gaps, measured_rows, mended, slow_sensors


def every(rows, step):
    data = lorenz63(rows)
    data.loc[np.arange(rows) % step > 0, "x"] = np.nan
    return data


def test_the_hidden_variables_fill_a_slow_sensor_far_better_than_straight_lines():
    truth, run = lorenz63(1001)["x"].to_numpy(), every(1001, 10).to_numpy()
    filled = mended(run, 1, 1, slow_sensors(run[:, :1]))
    np.testing.assert_allclose(filled[::10], run[::10])
    assert np.std(filled[:, 0] - truth) < 0.5 * np.std(fill_short_gaps(run, 1)[:, 0] - truth)


def test_a_loss_counts_only_where_the_slow_sensors_were_read():
    observations = np.random.default_rng(0).standard_normal((1000, 12))
    observations[np.random.default_rng(1).random(observations.shape) < 0.2] = np.nan
    assert measured_rows(observations, np.ones(1000, bool)).all()
    observations[:, 0] = np.where(np.arange(1000) % 5, np.nan, 1)
    assert (measured_rows(observations, np.ones(1000, bool)) == (np.arange(1000) % 5 == 0)).all()


def test_a_sensor_that_reports_every_fifth_row_is_enough():
    data = every(4500, 5)
    model = cgkn.fit(data.iloc[:2500], "x", method="anchored", steps=400, progress=False)
    assert model.score(data.iloc[2500:], progress=False).da["cgkn"] < 0.2
