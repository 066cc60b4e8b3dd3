import json
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, linear_series

import cgkn
from cgkn.systems.toys import lorenz63, predator_prey


def test_the_public_names():
    assert cgkn.__all__ == ["CGKNError", "Model", "fit", "load", "plot", "read", "simulate"]
    assert all(callable(getattr(cgkn, name)) for name in cgkn.__all__)


def test_results_are_in_the_users_units_and_honest(model):
    fresh = linear_series(4000, seed=1)
    errors = []
    for smooth in (False, True):
        result = model.assimilate(fresh[["b", "a"]], smooth=smooth).to_dataframe()
        assert list(result) == ["a", "a_std", "b", "b_std", "c", "c_std", "gap"]
        assert list(result.index) == list(fresh.index)
        assert (result["b"] == fresh["b"]).all()
        error = (result["c"] - fresh["c"]).abs()
        assert 0.91 < (error < 2 * result["c_std"]).mean() < 0.98
        errors.append(error.mean())
    assert errors[1] < 0.95 * errors[0] < 0.6 * fresh["c"].std()


def test_a_gap_is_flagged_and_bridged_with_growing_uncertainty(model, series):
    gappy = series[:100].drop(series.index[40:46])
    gappy.iloc[70, 0] = np.nan
    result = model.assimilate(gappy).to_dataframe()
    assert np.flatnonzero(result["gap"]).tolist() == [*range(40, 46), 76]
    assert result.notna().all().all()
    assert (result[["a_std", "c_std"]].iloc[39:44].diff().dropna() > -1e-9).all().all()
    assert result["c_std"].iloc[45] > 1.3 * result["c_std"].iloc[39]
    assert result["c_std"].iloc[60] == pytest.approx(result["c_std"].iloc[39], rel=0.05)


def test_a_forecast_continues_the_time_axis(model, series):
    result = model.forecast(series[:100], steps=14)
    assert list(result.indexes["time"]) == list(series.index[100:114])
    assert result["a_std"][-1] > 1.5 * result["a_std"][0] > 0
    xr.testing.assert_identical(result, model.forecast(series[:100], steps=14))
    ends = series[:5].set_axis(series.index[:5] + pd.offsets.MonthEnd())
    assert model.forecast(ends, 2).indexes["time"].day.tolist() == [30, 31]
    assert model.forecast(series[:1], 1).indexes["time"][0] == series.index[1]


@pytest.mark.parametrize("system", [linear_series, lorenz63])
def test_with_400_rows_the_defaults_keep_up_with_the_linear_model(system):
    data = system(2400)
    scores = cgkn.fit(data[:400], data.columns[0]).score(data[400:])
    assert list(scores.index) == ["cgkn", "linear", "persistence", "climatology"]
    assert scores.loc["cgkn", "da"] <= 1.05 * scores.loc["linear", "da"]


@pytest.mark.parametrize("system", [lorenz63, predator_prey])
def test_the_defaults_clearly_beat_the_linear_model_on_nonlinear_systems(system):
    data = system(5000)
    model, test, hidden = cgkn.fit(data[:2500], data.columns[0]), data[2500:], data.columns[1]
    scores = model.score(test)
    assert scores.loc["cgkn", "da"] < 0.7 * scores.loc["linear", "da"]

    # The band must stay honest in long gaps, where a nonlinear model loses the path.
    lost = np.arange(len(test)) % 200 >= 120
    result = model.assimilate(test[[test.columns[0]]].where(~lost[:, None])).to_dataframe()
    assert ((result[hidden] - test[hidden]).abs() < 2 * result[f"{hidden}_std"])[lost].mean() > 0.85


def test_training_data_may_have_gaps(series):
    gappy = series.mask(np.random.default_rng(0).random(series.shape) < 0.03)
    scores = cgkn.fit(gappy[:800], ["a", "b"], **TOY).score(gappy[1200:])
    assert scores.loc["cgkn", "da"] < 0.7 * scores.loc["climatology", "da"]


def test_a_ring_model_moves_to_a_larger_ring():
    data = cgkn.simulate("lorenz96", 800)
    model = cgkn.fit(data.isel(site=slice(10)), "x_*[13579]", layout="ring", **TOY)
    names = [f"x_{i}" for i in range(1, 41)]
    result = model.on_ring(names[::2], names[1::2]).assimilate(data.isel(time=slice(20)))
    assert np.isfinite(result["x_40_std"]).all()


def test_the_seed_decides_the_model(series, tmp_path):
    for name, seed in (("first", 0), ("again", 0), ("other", 1)):
        cgkn.fit(series[:200], "a", seed=seed, **TOY).save(tmp_path / name)
    first, again, other = ((tmp_path / name).read_bytes() for name in ("first", "again", "other"))
    assert first == again != other


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (None, {"observed": "q"}, "no column 'q'"),
        (None, {"observed": "a,b,c"}, "an observed and a hidden"),
        (None, {"hidden": "a"}, "both observed and hidden"),
        (None, {"latnet": 3}, "Did you mean latent"),
        (None, {"latent": 5000}, "dense model may have 256"),
        (None, {"steps": -1}, "at least 0"),
        (None, {"da_window": 5000}, "Lower da_window"),
        (None, {"seed": -1}, "seed must be"),
        (lambda d: d.assign(c=1.0), {}, "'c' is constant"),
        (lambda d: d.assign(a_std=d["b"]), {}, "own column 'a_std'"),
        (lambda d: d[:30], {}, "Too few rows"),
        (lambda d: d[::-1], {}, "not sorted"),
        (lambda d: d.to_numpy(), {}, "must be a path"),
    ],
)
def test_fit_refuses_with_the_cause(series, change, options, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        cgkn.fit(change(series) if change else series, **{"observed": "a"} | options)


def test_observations_must_suit_the_model(model, series):
    with pytest.raises(cgkn.CGKNError, match=r"step is 2 month.*model's is 1 month"):
        model.assimilate(series[::2])
    with pytest.raises(cgkn.CGKNError, match="needs the column 'b'"):
        model.forecast(series[["a"]], 3)
    with pytest.raises(cgkn.CGKNError, match="steps must be"):
        model.forecast(series, 0)


def test_a_saved_model_is_whole_and_holds_no_code(model, series, tmp_path):
    model.save(tmp_path / "model")
    loaded = cgkn.load(tmp_path / "model")
    xr.testing.assert_identical(loaded.assimilate(series), model.assimilate(series))
    pd.testing.assert_frame_equal(loaded.score(series), model.score(series))
    with np.load(tmp_path / "model", allow_pickle=False) as archive:
        assert {archive[name].dtype.kind for name in archive if name != "header.json"} == {"f"}


def test_damaged_and_newer_model_files_are_refused(model, tmp_path):
    path = tmp_path / "model"
    model.save(path)
    whole, middle = path.read_bytes(), path.stat().st_size // 2
    for broken in (b"", whole[:middle], whole[:middle] + bytes(400) + whole[middle + 400 :]):
        path.write_bytes(broken)
        with pytest.raises(cgkn.CGKNError, match="damaged"):
            cgkn.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("header.json", json.dumps({"format_version": 2}))
    with pytest.raises(cgkn.CGKNError, match="Upgrade cgkn"):
        cgkn.load(path)
