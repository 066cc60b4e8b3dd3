"""Our models, filter and scoring against numbers that the authors published."""

import numpy as np
import pytest
import torch
from examples import paper_spec

from cgkn.models.build import build_model
from cgkn.scoring.protocol import Trial
from cgkn.scoring.scorecard import score_model
from cgkn.systems.psbse import psbse
from cgkn.training.stages import train_model


def test_the_authors_weights_give_their_scores(external, psbse_values):
    theirs = torch.load(external("published/PSBSE_CGKN_dimz10_stage2.pt"), weights_only=True)
    model = build_model(paper_spec("psbse", standardise=False, scheme="euler", dt=0.01))
    networks = {"autoencoder.encoder": model.encoder, "autoencoder.decoder": model.decoder}
    for prefix, network in (networks | {"cgn.net": model.eta[0]}).items():
        stored = [value for name, value in theirs.items() if name.startswith(prefix)]
        network.weights.data.copy_(torch.cat([value.flatten() for value in stored]))
    # They order η's outputs f₁, g₁, f₂, g₂, and we f₁, f₂, g₁, g₂.
    order = [0, *range(11, 21), *range(1, 11), *range(21, 121)]
    for weight in model.eta[0].layers[-1]:
        weight.data[:] = weight.data[order]
    model.log_sigma1.data.fill_(np.log(0.296832))
    model.log_sigma2.data.fill_(np.log(0.8))

    scores, (estimate,) = score_model(model, Trial(model.spec, [psbse_values[80_000:]]))
    assert scores["da"].value == pytest.approx(0.72777, abs=5e-6)
    assert scores["forecast"].value == pytest.approx(0.28390, abs=5e-6)
    their_mean = np.load(external("published/PSBSE_CGKN_test_mu_pred.npy")).reshape(-1, 2)
    np.testing.assert_allclose(estimate.mean[:, 1:], their_mean, atol=1e-4)


def test_cgreg_gives_the_published_scores(psbse_values):
    model = train_model(paper_spec("psbse", "cgreg", validation=0.01), [psbse_values[:80_000]])
    scores, _ = score_model(model, Trial(model.spec, [psbse_values[80_000:]]))
    assert scores["forecast"].value == pytest.approx(0.27766, abs=1e-5)
    assert scores["da"].value == pytest.approx(1.2884, abs=1e-4)


def test_the_true_model_gives_the_published_forecast_error(psbse_values):
    test = psbse_values[80_000:]

    def forecaster(rows, count):
        return psbse().ensemble_mean(test[rows], count, 100, seed=0)

    error = Trial(paper_spec("psbse"), [test]).forecast_score([forecaster]).value
    assert error == pytest.approx(0.24566, rel=0.01)
