"""Our models, filter and scoring against numbers that the authors published."""

import numpy as np
import pytest
import torch
from examples import paper_spec, record_of, resolved, resolved_recipe, train_model

import cgkn
from cgkn.models.base import Spec
from cgkn.recipe import Recipe
from cgkn.replication.paper.authors import authors_model, evaluate_authors
from cgkn.replication.paper.published import PUBLISHED
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_model
from cgkn.systems.psbse import psbse


def published_model(external, experiment, train):
    entry = resolved()["authors"][experiment]
    recipe = Recipe(**resolved_recipe(experiment, "cgkn", "paper") | entry.get("recipe", {}))
    return authors_model(train, recipe, [external(name) for name in entry["weights"]])


def record(system, samples, experiment, start=0):
    data = cgkn.simulate(system, samples).isel(time=slice(start, None))
    return record_of(data, resolved()["experiments"][experiment]["observed"])


def test_the_authors_weights_give_their_scores(external, psbse_values):
    model = published_model(external, "psbse_x", record("psbse", 100, "psbse_x"))
    scores, (estimate,) = score_model(model, ScoringSet(model.spec, [psbse_values[80_000:]]))
    assert scores["da"].value == pytest.approx(0.72777, abs=5e-6)
    assert scores["forecast"].value == pytest.approx(0.28390, abs=5e-6)
    their_mean = np.load(external("published/PSBSE_CGKN_test_mu_pred.npy")).reshape(-1, 2)
    np.testing.assert_allclose(estimate.mean[:, 1:], their_mean, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "samples", "start", "sigma1"),
    [("lorenz96", 5000, 1000, [0.5]), ("enso", 108_000, 0, [0.1209, 0.1186, 0.0892, 4.2994])],
)
def test_their_other_weights_come_near_their_scores_on_fresh_runs(
    external, name, samples, start, sigma1
):
    data = record(name, samples, name, start)
    model = published_model(external, name, data)
    assert model.log_sigma1.exp().tolist() == pytest.approx(sigma1, rel=0.1)
    for metric, score in evaluate_authors(model, data, None).scores.items():
        assert score.value == pytest.approx(PUBLISHED[name, "cgkn", metric], rel=0.12)


def test_another_file_is_not_taken_for_their_weights(tmp_path):
    torch.save({"cgn.net.0.weight": torch.ones(3)}, tmp_path / "other.pt")
    with pytest.raises(cgkn.CGKNError, match="does not hold the weights"):
        authors_model(record("psbse", 100, "psbse_x"), Recipe(), [tmp_path / "other.pt"])


@pytest.mark.slow
def test_the_full_recipe_beats_the_paper_where_the_sign_cannot_be_observed(psbse_values):
    recipe = Recipe(**resolved_recipe("psbse_y", "cgkn") | {"residual_steps": 0})
    values = psbse_values[:, [1, 0, 2]]
    model = train_model(Spec("cgkn", ("y",), ("x", "z"), recipe), [values[:80_000]])
    scores, _ = score_model(model, ScoringSet(model.spec, [values[80_000:]]))
    assert scores["da"].value <= PUBLISHED["psbse_y", "cgkn", "da"]
    assert scores["forecast"].value <= 0.26


def test_cgreg_gives_the_published_scores(psbse_values):
    model = train_model(paper_spec("psbse", "cgreg", validation=0.01), [psbse_values[:80_000]])
    scores, _ = score_model(model, ScoringSet(model.spec, [psbse_values[80_000:]]))
    assert scores["forecast"].value == pytest.approx(0.27766, abs=1e-5)
    assert scores["da"].value == pytest.approx(1.2884, abs=1e-4)


def test_the_true_model_gives_the_published_forecast_error(psbse_values):
    test = psbse_values[80_000:]

    def forecaster(rows, count):
        return psbse().ensemble_mean(test[rows], count, 100, seed=0)

    error = ScoringSet(paper_spec("psbse"), [test]).forecast_score([forecaster]).value
    assert error == pytest.approx(0.24566, rel=0.01)
