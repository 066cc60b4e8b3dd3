import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY
from scipy.signal import lfilter

import cgkn
from cgkn.calibration.hindcasts import LEADS, _best_ramp
from cgkn.models.parts.damping import ramp


def sums_of(correlation, variance=1.0):
    """Hindcasts whose anomalies have that variance, and that correlation with the truth."""
    ones = np.ones(len(LEADS))
    return 50 * np.array([variance * ones, np.sqrt(variance) * correlation, ones, ones])


def test_a_chaotic_forecast_is_damped_nearly_as_well_as_can_be():
    correlation = np.exp(-((LEADS / 40) ** 2))
    w = ramp(LEADS, *map(np.array, _best_ramp(sums_of(correlation), driven=False)))
    error, least = w**2 - 2 * w * correlation + 1, 1 - correlation**2
    assert (error < 1.15 * least).all()
    assert w[-1] == 0


def test_only_a_driven_model_keeps_its_skill_for_ever():
    sums = sums_of(np.full(len(LEADS), 0.9), 0.81)
    assert _best_ramp(sums, driven=True) == (np.inf, np.inf)
    assert LEADS[-1] <= _best_ramp(sums, driven=False)[0] < np.inf


@pytest.fixture(scope="module")
def psbse():
    return cgkn.simulate("psbse", samples=16_000)


@pytest.mark.parametrize("method", ["paper", "anchored", "closed_loop"])
def test_a_long_forecast_ends_at_climatology_with_its_spread(psbse, method, tmp_path):
    train = psbse.isel(time=slice(None, None, 8))
    model = cgkn.fit(train, "x", method=method, **TOY)
    first, last = model.report.trusted_leads
    assert f"from lead {first} to lead {last}" in repr(model.report)
    model.save(tmp_path / "model")
    model = cgkn.load(tmp_path / "model")
    assert model.report.trusted_leads == (first, last)

    outlook = model.forecast(train["x"][:200], last + 100, members=30, keep_members=True)
    for name in "xyz":
        late = outlook[name].isel(time=slice(last, None))
        assert np.allclose(late.mean("member"), train[name].mean(), atol=1e-6)
        assert np.allclose(late.std("member"), train[name].std(), rtol=0.02)


def test_a_forecast_keeps_a_daily_cycle_that_the_model_sees():
    rng, hours = np.random.default_rng(0), pd.date_range("2001", periods=2400, freq="h")
    a, b = lfilter([0.3], [1, -0.7], rng.standard_normal((2, len(hours))))
    cycle = 2 * np.sin(2 * np.pi * hours.hour / 24)
    data = xr.Dataset({"a": ("time", a + cycle), "b": ("time", a + b - cycle)}, {"time": hours})
    model = cgkn.fit(data, "a", cycles="day", method="anchored", **TOY)
    outlook = model.forecast(data["a"], 960, members=2)
    assert np.abs(outlook["a"][-24:] - cycle[:24]).max() < 0.4
