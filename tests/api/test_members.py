"""Members, for every kind of filter."""

import numpy as np
import pytest
import xarray as xr
from examples import NOISE, TOY, TRANSITION, linear_series, rough_field

import cgkn
from cgkn.api import results
from cgkn.calibration.members import calibrated_members
from cgkn.calibration.outputs import Outputs
from cgkn.cli import main
from cgkn.models.base import Spec
from cgkn.models.parts import tiles
from cgkn.recipe import Recipe

pytestmark = pytest.mark.xdist_group("members")


@pytest.fixture(scope="module")
def series():
    return linear_series(6000)


@pytest.fixture(scope="module")
def linear(series):
    return cgkn.fit(series, "a", method="anchored", **TOY | {"steps": 0})


@pytest.fixture(scope="module")
def field():
    smooth = rough_field(2000, 30, 30)["a"].rolling(x=7, min_periods=1).mean()
    return smooth.rename(time="t")


def exact_posterior(rows, seen):
    """Give the covariance of so many rows of `linear_series`, given the first `seen` of a."""
    powers = [np.linalg.matrix_power(TRANSITION, k) for k in range(300)]
    steady = sum(F @ NOISE @ NOISE.T @ F.T for F in powers)
    lags = [[t - u for u in range(rows)] for t in range(rows)]
    C = np.block(
        [[powers[k] @ steady if k > 0 else steady @ powers[-k].T for k in r] for r in lags]
    )
    at = 3 * np.arange(seen)
    return C - C[:, at] @ np.linalg.solve(C[np.ix_(at, at)], C[at])


def as_states(members):
    return members[["a", "b", "c"]].to_array().transpose("member", "time", ...).values / [
        1,
        10,
        100,
    ]


def test_on_a_linear_system_they_have_the_exact_covariance_between_rows_too(linear, series):
    members = linear.sample(series[["a"]][:40], 4000, smooth=True)
    assert (members["a"] == series["a"][:40].values).all()
    found = np.cov(as_states(members)[:, 30:34].reshape(4000, -1).T)
    exact = exact_posterior(40, 40)[90:102, 90:102]
    np.testing.assert_allclose(found, exact, atol=0.1 * exact.max())

    members = linear.forecast(series[["a"]][:40], 4, members=4000, keep_members=True)
    exact = exact_posterior(44, 40)[120:, 120:]
    found = np.cov(as_states(members).reshape(4000, -1).T)
    # The band of a forecast is calibrated on fewer errors than the filter's.
    stds = np.sqrt([found.diagonal(), exact.diagonal()])
    np.testing.assert_allclose(*stds, rtol=0.15)
    np.testing.assert_allclose(
        found / np.outer(*stds[[0, 0]]), exact / np.outer(*stds[[1, 1]]), atol=0.06
    )


@pytest.mark.parametrize("method", ["closed_loop", "multiscale", "local"])
def test_they_agree_with_the_estimate_and_are_the_same_in_blocks(
    method, field, tmp_path, monkeypatch
):
    fixed = {"localisation_radius": 4, "inflation": 0.35} if method == "local" else {}
    model = cgkn.fit(field[:300], fields="a", method=method, bounds=False, **fixed, **TOY)
    readings = field[300:312].where(field.x % 10 == 0)
    for smooth in (False, True):
        members = model.sample(readings, 20, smooth=smooth, error=0.1)
        estimate = model.assimilate(readings, smooth=smooth, error=0.1)
        assert members["a"].dims == ("member", "t", "x")
        xr.testing.assert_allclose(members["a"].mean("member"), estimate["a"], atol=1e-5)
        xr.testing.assert_allclose(members["a"].std("member"), estimate["a_std"], atol=1e-5)
    assert xr.corr(members["a"][..., 4], members["a"][..., 5], "member").mean() > 0.4
    assert not members.equals(model.sample(readings, 20, smooth=True, error=0.1, seed=1))

    stream, plan = model.stream(), {"members": 20, "keep_members": True}
    stream.update(readings, error=0.1)
    paths = model.forecast(readings, 3, error=0.1, **plan)
    xr.testing.assert_allclose(stream.forecast(3, **plan), paths, atol=1e-4)
    first, second = (paths["a"].isel(t=lead, drop=True) for lead in (0, 1))
    assert xr.corr(first, second, "member").mean() > 0.4

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(results, "BLOCK_VALUES", 3000)
    model.save("model.cgkn")
    readings.to_netcdf("readings.nc")
    common = ["model.cgkn", "readings.nc", "--error=0.1", "--members=20", "-o"]
    assert not main(["sample", *common, "members.nc", "--smooth"])
    assert not main(
        ["forecast", *common, "paths.nc", "--steps=3", "--keep-members", "--plot=a.png"]
    )
    for name, expected in {"members.nc": members, "paths.nc": paths}.items():
        stored = xr.load_dataset(name)
        assert stored["a"].dims == expected["a"].dims
        np.testing.assert_allclose(stored["a"], expected["a"], atol=1e-5)


def test_an_areas_mean_gets_a_band_that_holds_across_tiles(field, monkeypatch):
    for name, value in {"CORE": 5, "SIZE": 17, "LARGEST_SINGLE": 0}.items():
        monkeypatch.setattr(tiles, name, value)
    model, truth = cgkn.fit(field[:1400], fields="a", method="multiscale"), field[1400:]
    members = model.sample(truth.where(field.x == 3), 100, error=0.01)
    errors = (members["a"] - truth).mean("x")
    assert (abs(errors.mean("member")) < 2 * errors.std("member")).mean() > 0.85
    independent = np.sqrt((members["a_std"] ** 2).sum("x")) / truth.sizes["x"]
    assert (errors.std("member") > 1.5 * independent).all()

    # A forecast is a smoother over rows without readings.
    padded = truth[:12].where((field.x % 10 == 0) & (truth.t < 1410))
    smoothed = model.sample(padded, 2000, smooth=True, error=0.01)["a"][:, 10:]
    paths = model.forecast(padded[:10], 2, members=2000, error=0.01, keep_members=True)["a"]
    found, wanted = (np.corrcoef(own.values.reshape(2000, -1).T) for own in (paths, smoothed))
    assert abs(found - wanted).mean() < 0.04


def test_inflating_the_common_part_widens_an_areas_mean_and_no_cell():
    outputs = Outputs.of(Spec("mine", (), tuple(map(str, range(400))), Recipe()))
    rng = np.random.default_rng(0)
    own = rng.standard_normal((3000, 400)), np.full(400, 5.0), np.full(400, 2.0), rng
    members = calibrated_members(outputs, *own, inflation=1.5)
    np.testing.assert_allclose(members.std(0), 2)
    assert members.mean(1).std() == pytest.approx(1.5 * 2 / 400**0.5, rel=0.05)


def test_they_keep_the_bounds(series):
    rain = series[:1000].assign(b=series["b"][:1000].clip(lower=0))
    model = cgkn.fit(rain, "a", bounds={"b": (0, None)}, method="anchored", **TOY)
    members = model.sample(rain[:50], 30)
    assert members["b"].min() == 0 < members["b"].max()
    assert model.forecast(rain[:50], 5, keep_members=True)["b"].min() == 0
    assert len(cgkn.plot(members).axes) == 3
    with pytest.raises(cgkn.CGKNError, match="members must be a whole number"):
        model.sample(rain[:50], 1)


def test_the_rank_histogram_is_flat_until_the_truth_is_shifted(linear):
    fresh = linear_series(3000, seed=1)
    scores = linear.score(fresh, ranks=5, levels=[0.5], progress=False)
    np.testing.assert_allclose(scores.filter(like="rank_").loc["cgkn"], 0.2, atol=0.04)
    assert [len(panel.patches) for panel in cgkn.plot(scores).axes] == [0, 10]
    shifted = linear.score(fresh + [0, 10, 100], ranks=5, progress=False)
    assert shifted.loc["cgkn", "rank_5"] > 0.6
