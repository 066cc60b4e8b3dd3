import doctest
import inspect
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from examples import TOY, condition, linear_series

import cgkn
from cgkn.systems.toys import lorenz63, predator_prey


def test_the_public_names():
    assert cgkn.__all__ == [
        "CGKNError",
        "Coefficients",
        "ConditionalGaussianModel",
        "DynamicalModel",
        "Model",
        "Report",
        "Stream",
        "fit",
        "load",
        "plot",
        "read",
        "sensors",
        "simulate",
    ]
    assert all(callable(getattr(cgkn, name)) for name in cgkn.__all__)


def test_results_are_in_the_users_units_and_honest(model):
    fresh = linear_series(4000, seed=1)
    errors = []
    for smooth in (False, True):
        result = model.assimilate(fresh[["b", "a"]], smooth=smooth).to_dataframe()
        assert list(result) == [
            "a",
            "a_std",
            "b",
            "b_std",
            "c",
            "c_std",
            "gap",
            "a_set_aside",
            "b_set_aside",
        ]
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
@pytest.mark.slow
def test_with_400_rows_the_defaults_keep_up_with_the_linear_model(system):
    data = system(2400)
    scores = cgkn.fit(data.iloc[:400], data.columns[0], folds=0).score(data.iloc[400:])
    assert list(scores.index) == ["cgkn", "linear", "persistence", "climatology", "ridge"]
    assert scores.loc["cgkn", "da"] <= 1.05 * scores.loc["linear", "da"]


@pytest.mark.parametrize("system", [lorenz63, predator_prey])
@pytest.mark.slow
def test_the_defaults_clearly_beat_the_linear_model_on_nonlinear_systems(system):
    data = system(5000)
    model, test, hidden = (
        cgkn.fit(data.iloc[:2500], data.columns[0]),
        data.iloc[2500:],
        data.columns[1],
    )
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
        (lambda d: d.iloc[[0, 2, 1]], {}, "not sorted"),
        (lambda d: d.to_dict(), {}, "must be a path"),
        (None, {"inputs": "a"}, "cannot be an input"),
        (None, {"cycles": "day"}, "too short for the step"),
        (None, {"cycles": "moon"}, "no cycle 'moon'"),
        (None, {"runs": "member"}, "no dimension or column 'member'"),
        (None, {"fields": "c"}, "cannot be a field"),
        (None, {"memory": [1], "stride": 2}, "memory needs"),
        (None, {"reach": 2}, r"reach\) needs layout ring"),
    ],
)
def test_fit_refuses_with_the_cause(series, change, options, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        cgkn.fit(change(series) if change else series, **{"observed": "a"} | options)


def test_observations_must_suit_the_model(model, series):
    with pytest.raises(cgkn.CGKNError, match=r"step is 1 day.*multiple of the step 1 month"):
        model.assimilate(series.set_axis(pd.date_range("2000", periods=len(series))))
    with pytest.raises(cgkn.CGKNError, match="needs the column 'b'"):
        model.forecast(series[["a"]], 3)
    with pytest.raises(cgkn.CGKNError, match="steps must be"):
        model.forecast(series, 0)


def test_fit_ends_with_its_validation_scores_beside_the_baselines(series, caplog):
    cgkn.fit(series[:400], "a", **TOY | {"progress": True})
    assert re.search(
        r"validation rows: cgkn 0\.\d+, linear 0\.\d+, .*ridge \d", caplog.messages[-1]
    )


def test_the_latent_state_and_the_coefficients_are_the_filters_own(model, series):
    """One step of the textbook Kalman filter, from what the model shows."""
    state, system = model.latent(series[:30]), model.coefficients(series[:30])
    mean, P = (state[name].values[20] for name in ("mean", "covariance"))
    f1, g1, f2, g2 = (
        system[name].values[20] * system.attrs["dt"] for name in ("f1", "g1", "f2", "g2")
    )
    F = np.vstack([g1, np.eye(len(mean)) + g2])
    law = np.append(f1, f2) + F @ mean, F @ P @ F.T + system["noise"].values * system.attrs["dt"]
    change = series[["a", "b"]].diff().iloc[21].to_numpy() / system["scale"].values
    mean, P = condition(*law, [0, 1], change)
    np.testing.assert_allclose(state["mean"][21], mean[2:], atol=1e-8)
    np.testing.assert_allclose(state["covariance"][21], P[2:, 2:], atol=1e-8)
    smoothed = model.latent(series[:30], smooth=True)["covariance"]
    assert smoothed[20, 0, 0] < state["covariance"][20, 0, 0]


DOCUMENTED = [
    *(getattr(cgkn, name) for name in cgkn.__all__ if name.islower()),
    *(
        m
        for kind in (cgkn.Model, cgkn.Stream)
        for name, m in vars(kind).items()
        if callable(m) and name[0] != "_"
    ),
]


@pytest.fixture(scope="module")
def example():
    data = cgkn.simulate("psbse", 600)
    return {"cgkn": cgkn, "data": data, "model": cgkn.fit(data, "x", **TOY)}


@pytest.mark.parametrize("function", DOCUMENTED, ids=lambda function: function.__qualname__)
def test_help_is_enough_and_its_example_runs(function, example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(function)
    described = text.partition("Parameters\n---")[2].partition("Returns\n---")[0]
    assert {*inspect.signature(function).parameters} - {"self"} <= {*re.findall(r"\w+", described)}
    test = doctest.DocTestParser().get_doctest(text, dict(example), function.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    assert attempted > failed == 0


def test_help_on_fit_lists_every_setting(model):
    assert all(
        re.search(rf"\n  (\w+, or )?{name}[,:]", inspect.getdoc(cgkn.fit))
        for name in model.settings
    )
