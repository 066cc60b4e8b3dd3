"""Choosing a method, bringing one's own model, and the report of what a fit did."""

import subprocess
import sys
from functools import partial
from itertools import count

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from examples import ROOT, TOY, linear_series, rough_field
from torch import nn
from torch.utils.checkpoint import checkpoint
from tqdm import tqdm

import cgkn
from cgkn.api.fitting import _records
from cgkn.cli import main
from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.koopman import CGKN
from cgkn.models.report import StepsTaken
from cgkn.models.steps import Gaussian
from cgkn.replication.comparisons.cases import make_case
from cgkn.replication.comparisons.guards import VARIANTS, ablate, guards_table
from cgkn.systems.toys import lorenz63
from cgkn.training.descent import checkpoints, loop
from cgkn.training.linear import gappy_modes
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.modal import MODAL

QUIET = {"device": "cpu", "progress": False}


class Perceptron(cgkn.DynamicalModel):
    def __init__(self, spec):
        super().__init__(spec)
        size = len(spec.names)
        self.layers = nn.Sequential(nn.Linear(size, 16), nn.Tanh(), nn.Dropout(0.01))
        self.last = nn.Linear(16, size)
        self.frozen = nn.Parameter(torch.ones(size), requires_grad=False)

    def drift(self):
        return lambda z: self.frozen * self.last(self.layers(z))


class Recomputing(Perceptron):
    """It trades time for memory, in the way that only `backward` supports."""

    def drift(self):
        drift = super().drift()
        return lambda z: checkpoint(drift, z, use_reentrant=True) if z.requires_grad else drift(z)


class Affine(cgkn.ConditionalGaussianModel):
    """f is linear in x and g constant, with the hidden variables as the latent ones."""

    def __init__(self, spec):
        super().__init__(spec, latent=len(spec.hidden))
        self.f = nn.Linear(self.known, self.observed + self.latent)
        self.g = nn.Parameter(torch.zeros(self.observed + self.latent, self.latent))

    def coefficients(self, x):
        f, m = self.f(x), self.observed
        g = self.g.expand(*x.shape[:-1], 1, -1, -1)
        return cgkn.Coefficients(f[..., :m], g[..., :m, :], f[..., m:], g[..., m:, :])


class Cubed(Affine):
    def decode_hidden(self, v):
        return v**3


class Misshapen(Affine):
    def coefficients(self, x):
        return super().coefficients(x)._replace(g1=self.g[:1])


class Larger(Affine):
    def __init__(self, spec):
        super().__init__(spec)
        self.more = nn.Linear(1, 1)


@pytest.mark.parametrize(
    ("keywords", "name", "kind"),
    [
        ({"method": "anchored"}, "anchored", AnchoredCGKN),
        ({"method": "paper"}, "paper", CGKN),
        ({"linear_start": False}, "paper", CGKN),
    ],
)
def test_each_method_makes_its_own_model(series, keywords, name, kind):
    model = cgkn.fit(series[:300], "a", **keywords, **TOY)
    assert (model.report.method, type(model._fitted.model)) == (name, kind)
    four_losses = all(model.settings[f"{term}_weight"] for term in ("autoencoder", "latent", "da"))
    assert four_losses == (name == "paper") != model.settings["correlated_noise"]


def test_the_papers_method_learns_a_nonlinear_system_with_its_defaults():
    data = lorenz63(3500)
    errors = cgkn.fit(data.iloc[:2000], "x", method="paper", folds=0, **QUIET).score(
        data.iloc[2000:]
    )["da"]
    assert errors["cgkn"] < errors["linear"] / 2


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"method": "best"}, "no method 'best'"),
        ({"method": dict}, "subclass of cgkn.DynamicalModel"),
        ({"method": cgkn.ConditionalGaussianModel}, "must define coefficients"),
        ({"method": Misshapen}, r"g1 of Misshapen has the shape \(1, 2\).*\(2, 1, 1, 2\)"),
        ({"method": "paper", "linear_start": True}, "needs linear_start=False"),
        ({"method": "anchored", "layout": "ring"}, "needs layout='dense'"),
    ],
)
def test_a_wrong_method_is_refused(series, keywords, cause):
    with pytest.raises(cgkn.CGKNError, match=cause):
        cgkn.fit(series[:300], "a", **keywords)


def test_a_subclass_may_use_random_numbers_and_recompute_whatever_the_threads(series):
    plain, recomputing = (
        cgkn.fit(series[:300], "a", method=kind, steps=4, accumulate=3, threads=threads, **QUIET)
        for kind, threads in [(Perceptron, 1), (Recomputing, 2)]
    )
    forecasts = (model.forecast(series, 3) for model in (plain, recomputing))
    xr.testing.assert_allclose(*forecasts, rtol=1e-4)


def test_the_ordinary_layers_of_a_subclass_are_trained(series, tmp_path):
    drawn, trained, again = (
        cgkn.fit(series[:1200], "a", method=Perceptron, steps=steps, learning_rate=0.03, **QUIET)
        for steps in (0, 80, 80)
    )
    for name, before in drawn._fitted.model.named_parameters():
        assert before.equal(trained._fitted.model.get_parameter(name)) == (name == "frozen")
    errors = trained.score(series[1200:])["forecast"]
    assert errors["cgkn"] < 1.05 * errors["linear"] < drawn.score(series[1200:])["forecast"]["cgkn"]
    trained.save(tmp_path / "model")
    outlook = cgkn.load(tmp_path / "model", method=Perceptron).forecast(series, 3)
    xr.testing.assert_identical(outlook, again.forecast(series, 3))
    assert np.isfinite(outlook["c"]).all()
    with pytest.raises(cgkn.CGKNError, match="has no filter"):
        trained.assimilate(series)


@pytest.fixture(scope="module")
def own(series):
    settings = {"steps": 250, "learning_rate": 0.03, "correlated_noise": True}
    return cgkn.fit(series[:1200], ["a", "b"], method=Affine, **settings, **QUIET)


def test_a_conditional_gaussian_subclass_gets_the_filter_the_smoother_and_the_bands(own):
    fresh = linear_series(2000, seed=1)
    scores = own.score(fresh)
    assert scores.loc["cgkn", "da"] < 1.05 * scores.loc["linear", "da"]
    assert 0.9 < scores.loc["cgkn", "coverage"] < 0.99
    gappy = fresh[:200].drop(fresh.index[50:60])
    filtered, smoothed = (own.assimilate(gappy, smooth=flag)["c"] for flag in (False, True))
    assert (smoothed - fresh["c"][:200]).std() < (filtered - fresh["c"][:200]).std()
    assert (own.forecast(gappy, 4)["c_std"] > 0).all()


def test_the_band_follows_the_decoder_of_a_subclass(own):
    v = Gaussian(torch.tensor([[2.0]]), torch.tensor([[[0.1]]]))
    variance = Cubed(own._fitted.model.spec).decoded_variance(v)
    assert variance.item() == pytest.approx((3 * 2**2) ** 2 * 0.1)


def test_a_users_model_loads_only_with_its_class(own, model, series, tmp_path, capsys):
    path = tmp_path / "model"
    own.save(path)
    xr.testing.assert_identical(
        cgkn.load(path, method=Affine).assimilate(series), own.assimilate(series)
    )
    assert __name__.encode() not in path.read_bytes()
    with pytest.raises(cgkn.CGKNError, match="'Affine'. In Python, give that class again"):
        cgkn.load(path)
    with pytest.raises(cgkn.CGKNError, match="do not fit the layers of Larger"):
        cgkn.load(path, method=Larger)
    assert main(["inspect", str(path)]) == 0
    assert "Affine: your own model" in capsys.readouterr().out
    model.save(path)
    with pytest.raises(cgkn.CGKNError, match="Load it without a class"):
        cgkn.load(path, method=Affine)


def test_a_linear_result_is_announced_and_its_report_is_stored(series, caplog, tmp_path):
    model = cgkn.fit(series[:400], "a", method="anchored", **QUIET)
    report = model.report
    assert (report.networks_kept, report.is_linear) == (0, True)
    assert 0 < report.steps <= 200
    assert "left out, since the trial" in report.stages[-1].stopped
    said = [r.levelname for r in caplog.records if "just the linear model" in r.message]
    assert said == ["WARNING"]
    assert "linear" in repr(model)
    assert {"cgkn", "linear", "ridge", "climatology"} < {*report.scores.index}
    assert 0.8 < report.scores.loc["cgkn", "coverage"] <= 1
    model.save(tmp_path / "model")
    assert cgkn.load(tmp_path / "model").report == report
    script = "import sys, cgkn.cli; cgkn.cli.main(sys.argv[1:]); sys.exit('torch' in sys.modules)"
    command = [sys.executable, "-c", script, "inspect", tmp_path / "model"]
    assert str(report) in subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_closed_loop_does_not_give_up_on_a_step_that_is_far_from_linear():
    train, _ = make_case("lorenz63_dapper", [], 1500, 1)
    model = cgkn.fit(train, hidden="x,y,z", method="closed_loop", progress=False)
    assert [stage.stage for stage in model.report.stages] == ["trial", "undamped", "training"]
    assert not model.report.is_linear


def test_stated_steps_are_all_taken(series):
    report = cgkn.fit(series[:400], "a", method="anchored", steps=60, **QUIET).report
    assert [stage[:3] for stage in report.stages] == [("trial", 30, 30), ("training", 30, 30)]


@pytest.mark.parametrize(
    ("method", "setting"), [("paper", {"memory": [1]}), ("anchored", {"pretrain_steps": 3})]
)
def test_a_setting_that_the_method_does_not_use_gets_a_note(series, caplog, method, setting):
    model = cgkn.fit(series[:300], "a", method=method, **setting, **TOY)
    note = f"The method {method} does not use {next(iter(setting))}."
    assert note in caplog.messages
    assert note in model.report.notes


def test_a_report_keeps_its_text_as_text():
    stages = (StepsTaken("a", 1, 2, "<i>"),)
    report = cgkn.Report("<b>", "\x1b[2J", stages, 0.5, {"<u>": {"da": 1}})
    assert not any(tag in report._repr_html_() for tag in ("<b>", "<i>", "<u>"))
    assert "\x1b" not in str(report)
    assert pd.isna(report.scores.loc["<u>", "coverage"])


def test_an_older_file_says_which_method_made_it():
    for name, method in (("anchored_format2", "anchored"), ("ring_format1", "paper")):
        assert cgkn.load(ROOT / f"tests/stored/{name}.cgkn").report.method == method


def test_beyond_the_training_range_only_clamped_networks_stop_growing():
    for method, clamped in ((ANCHORED, True), (VARIANTS["clamping"]["method"], False)):
        model = cgkn.fit(lorenz63(300), "x", method=method, validation=0, **TOY)._fitted.model
        near, far = (model.coefficients(torch.full((1, model.known), x)).g2 for x in (10.0, 99.0))
        assert near.equal(far) == clamped


@pytest.mark.slow
def test_the_ablation_scores_every_variant_on_training_rows_alone():
    train = linear_series(200).to_xarray().assign_attrs(observed="a,b", hidden="c")
    results = ablate("toy", train, 5, 200, 0, steps=2, horizon=3, folds=0, **QUIET)
    assert [*results["left_out"]] == [*VARIANTS]
    assert (results["rows"] == 45).all()
    changes = {row[0]: row[1] for row in guards_table(results).rows}
    assert changes["last update"] != "+0.0%" == changes["clamping"].replace("-", "+")


def test_released_names_and_present_ones_give_the_same_model(series):
    old = cgkn.fit(series[:200], "a", method="closed_loop", steps=2, twins=1, **QUIET)
    new = cgkn.fit(series[:200], "a", method="ekf", steps=2, folds=1, **QUIET)
    assert old.settings == new.settings
    assert new.settings["twins"] == new.settings["folds"] == new._spec.recipe.twins == 1
    xr.testing.assert_identical(old.assimilate(series), new.assimilate(series))


def test_the_report_of_a_field_is_as_good_as_new_rows():
    data = rough_field(460, cells=500, patterns=400)
    model = cgkn.fit(data.isel(time=slice(400)), fields="a", modes=60, **TOY)
    found = model.score(data.isel(time=slice(400, None))).da["cgkn"]
    assert model.report.scores.da["cgkn"] == pytest.approx(found, rel=0.15)


@pytest.mark.parametrize("gaps", [0, 0.4])
def test_no_pattern_learns_from_the_validation_rows_until_a_linear_model_is_refitted(gaps):
    data = rough_field(200, cells=30, patterns=3)
    new_pattern = np.resize([1.0, -1.0], 30) / 30**0.5
    data["a"][160:] += 30 * np.outer(np.resize([1, -1], 40), new_pattern)
    data["a"].values[np.random.default_rng(0).random(data["a"].shape) < gaps] = np.nan

    def share_held(basis):
        return np.linalg.norm(basis.patterns @ new_pattern)

    assert (
        share_held(MODAL.pose(_records(data, None, None, None, "a"), {"modes": 3}).spec.basis) < 0.6
    )
    assert (
        share_held(
            cgkn.fit(
                data, fields="a", method="closed_loop", modes=3, **TOY | {"steps": 0}
            )._spec.basis
        )
        > 0.9
    )


def test_filling_gaps_shows_progress_only_if_asked(monkeypatch):
    shown = []
    monkeypatch.setattr(
        gappy_modes, "progress_bar", lambda *bar, **_: shown.append(bar[2]) or tqdm(disable=True)
    )
    data = rough_field(150, cells=20, patterns=3)
    data["a"].values[np.random.default_rng(0).random(data["a"].shape) < 0.4] = np.nan
    for progress in (False, True):
        shown.clear()
        cgkn.fit(data, fields="a", **TOY | {"progress": progress})
        assert {*shown} == {progress}


@pytest.mark.parametrize("stop", [5, 15])
def test_a_fit_that_resumes_in_either_trial_ends_as_an_unbroken_one(monkeypatch, tmp_path, stop):
    data = rough_field(200, cells=12, patterns=3)
    fit = partial(
        cgkn.fit, data, fields="a", method="closed_loop", trial_steps=10, folds=0, **QUIET
    )
    whole, take_step, calls = fit(), loop._take_step, count()
    assert [stage[:2] for stage in whole.report.stages][:2] == [("trial", 10), ("undamped", 10)]

    def interrupted(*args):
        if next(calls) == stop:
            raise KeyboardInterrupt
        return take_step(*args)

    monkeypatch.setattr(checkpoints, "SECONDS_BETWEEN", 0)
    monkeypatch.setattr(loop, "_take_step", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=tmp_path / "checkpoint")
    resumed = fit(checkpoint=tmp_path / "checkpoint")
    assert next(calls) == whole.report.steps + 1
    assert resumed.report == whole.report
    xr.testing.assert_identical(resumed.assimilate(data), whole.assimilate(data))
