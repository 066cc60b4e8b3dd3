"""What the releases promised. Versions 1.0 to 1.3 wrote the models of formats 1 to 4."""

import json

import numpy as np
import pytest
import torch
import xarray as xr
import yaml
from examples import ROOT, linear_series
from interface import interface

import cgkn
from cgkn.cli.arguments import make_parser
from cgkn.filters.run import run_filter
from cgkn.filters.steps import Coefficients
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.recipe import Recipe
from cgkn.replication.comparisons.table import comparison_table, read_comparisons
from cgkn.replication.evaluation.scores import read_scores
from cgkn.replication.paper.tables import score_table

STORED = ROOT / "tests/stored"
READING = "--time t --date-format %Y --calendar c --encoding e --delimiter , --decimal . "
READING += "--missing none --header-line 1 --start 1 --end 2 --device cpu"


def stored_results(name):
    results = xr.open_datatree(STORED / f"{name}_results_format1.nc").load()
    return {name: node.to_dataset() for name, node in results.children.items()}


@pytest.fixture(scope="module", params=["ring", "cgreg", "dense", "anchored", "unanchored"])
def stored(request):
    (path,) = STORED.glob(f"{request.param}_format?.cgkn")
    return cgkn.load(path), stored_results(request.param)


def assert_same(result, expected):
    xr.testing.assert_allclose(result, expected, rtol=1e-3, atol=1e-4)


def test_a_dense_model_still_gives_its_result():
    expected = xr.load_dataset(STORED / "result_format1.nc")
    result = cgkn.load(STORED / "model_format1.cgkn").assimilate(STORED / "result_format1.nc")
    xr.testing.assert_allclose(result, expected, rtol=1e-4)


def test_stored_models_filter_smooth_forecast_and_score_as_they_did(stored):
    model, parts = stored
    assert_same(model.assimilate(parts["data"]), parts["filtered"])
    assert_same(model.assimilate(parts["data"], smooth=True), parts["smoothed"])
    assert_same(model.forecast(parts["data"], 5, members=20), parts["forecast"])
    assert_same(model.score(parts["data"]).to_xarray(), parts["score"])


@pytest.mark.parametrize(("smooth", "name"), [(False, "bridged"), (True, "bridged_smoothed")])
def test_stored_models_bridge_gaps_as_they_did(stored, smooth, name):
    model, parts = stored
    result, means = model.assimilate(parts["gappy"], smooth=smooth), model.observed + model.hidden
    assert_same(result[[*means, "gap"]], parts[name][[*means, "gap"]])
    # Version 1.0.0 widened the band by a random ensemble in even the shortest gap.
    assert_same(result.isel(time=slice(20)), parts[name].isel(time=slice(20)))
    ratios = [(result[f"{v}_std"] / parts[name][f"{v}_std"]).median() for v in model.hidden]
    assert 0.8 < np.median(ratios) < 1.001


def test_a_stored_field_model_and_its_stream_go_on_as_they_did():
    model, parts = cgkn.load(STORED / "field_format2.cgkn"), stored_results("field")
    data, later = parts["data"], {"time": slice(15, None)}
    assert_same(model.assimilate(data), parts["filtered"])
    assert_same(model.assimilate(data, smooth=True), parts["smoothed"])
    stream = model.stream(STORED / "field_format1.state")
    assert_same(stream.forecast(5, members=20, inputs=data["sensor_3"]), parts["forecast"])
    assert_same(stream.update(data.isel(later)), parts["filtered"].isel(later))


@pytest.mark.parametrize("name", ["fixed", "moving", "sensors", "loop", "multiscale", "local"])
def test_models_from_format_3_go_on_as_they_did_and_their_streams_take_a_late_row(name):
    (path,), (state,) = (STORED.glob(f"{name}_format?.{kind}") for kind in ("cgkn", "state"))
    model, parts = cgkn.load(path), stored_results(name)
    data, later = parts["data"], {"time": slice(12, None)}
    assert_same(model.assimilate(data), parts["filtered"])
    assert_same(model.assimilate(data, smooth=True), parts["smoothed"])
    assert_same(model.forecast(data, 5, members=20), parts["forecast"])
    stream = model.stream(state)
    found = stream.update(data.isel(time=[12, *range(15, 30)]))
    assert_same(found[["temp", "temp_std"]], parts["filtered"][["temp", "temp_std"]].isel(later))


@pytest.mark.parametrize("path", sorted(STORED.glob("interface_*.json")), ids=lambda p: p.stem)
def test_the_released_interface_is_whole(path):
    then, now = json.loads(path.read_text()), interface(ROOT)
    for function, parameters in then["signatures"].items():
        for name, (place, default) in parameters.items():
            place_now, default_now = now["signatures"][function][name]
            assert place in (-1, place_now), (function, name)
            assert default in ("required", default_now), (function, name)
        added = {*now["signatures"][function]} - {*parameters}
        assert all(now["signatures"][function][name][1] != "required" for name in added)
    for part in ("attributes", "flags"):
        for owner, names in then[part].items():
            assert {*names} <= {*now[part][owner]}, owner
    assert then["settings"].items() <= now["settings"].items()
    for part in ("config", "targets"):
        assert {*then[part]} <= {*now[part]}


def test_the_workflows_stored_results_still_make_their_tables():
    scores = read_scores(STORED / "scores_format1.csv")
    assert score_table(scores, ["psbse_x"]).rows[1] == ["CGKN", "0.289", "0.284", "0.757", "0.728"]
    table = comparison_table(read_comparisons(STORED / "comparisons_format1.csv"))
    case, _, ours, _, _, peers, _ = table.rows[1]
    assert (case, ours) == ("ks_8 †", "0.00320 (0.00288–0.00358)")
    assert "LSTM 0.0217" in peers
    assert "Ridge 0.324" in peers


@pytest.mark.parametrize(
    "line",
    [
        "simulate enso --samples 9 --seed 1 -o out.nc",
        f"fit a b --observed x --hidden y --set steps=1 --seed 1 --output m {READING}",
        f"assimilate m a b --smooth --plot p.png -o out.nc {READING}",
        f"forecast m a b --steps 1 --members 2 --seed 1 --plot p.png -o out.nc {READING}",
        f"score m a b {READING}",
    ],
)
def test_every_flag_is_still_known(line):
    assert make_parser().parse_args(line.split()).command == line.split()[0]


def test_the_profile_is_where_it_was():
    profile = yaml.safe_load((ROOT / "workflow/profiles/slurm/config.yaml").read_text())
    assert profile["executor"] == "slurm"


class Decay(DynamicalModel):
    def drift(self):
        return lambda z: -z


class Integrator(ConditionalGaussianModel):
    """du₁ = v dt + dW₁ and dv = −v dt + dW₂, written as the manual says."""

    def __init__(self, spec):
        super().__init__(spec, latent=1)

    def drift(self):
        return lambda z: torch.cat([z[..., 1:], -z[..., 1:]], -1)

    def coefficients(self, u1):
        one = torch.ones_like(u1)[..., None, None]
        return Coefficients(0 * u1, one, 0 * u1, -one)


def test_subclasses_of_the_base_classes_get_the_filter():
    spec = Spec("mine", ("a",), ("b",), Recipe(dt=0.01))
    assert Decay(spec).encode(torch.ones(2)).tolist() == [1, 1]
    model = Integrator(spec)
    u1 = model.scaled(linear_series(1000).to_numpy()[:, :1])
    final = run_filter(model.steps(u1), model.prior()).final
    assert model.decoded_variance(final).item() == pytest.approx(np.sqrt(2) - 1, rel=0.02)
