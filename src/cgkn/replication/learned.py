"""Evaluating a trained model on a test set."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from cgkn.inference.assimilation import assimilate, residual_band
from cgkn.inference.forecasts import forecast_paths
from cgkn.io.record import Record
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.replication.outcome import Outcome
from cgkn.scoring.metrics import band_scores
from cgkn.scoring.scorecard import score_model


def evaluate_model(model: DynamicalModel, test: Record, leads: Mapping[str, Any] | None) -> Outcome:
    """The paper's band is the residual net's or, for CG-Reg, the filter's own covariance."""
    scores, estimate = score_model(model, test.values, progress=True)
    outcome, m = Outcome(scores), model.observed
    if estimate is not None and isinstance(model, ConditionalGaussianModel):
        paper_std = residual_band(model, test.values[:, :m])
        if paper_std is None:
            paper_std = assimilate(model, test.values[:, :m], band="covariance").std[:, m:]
        mean, counted = estimate.mean[:, m:], slice(model.recipe.warm_up, None)
        scores |= band_scores(
            test.values[counted, m:], mean[counted], paper_std[counted], "_paper_band"
        )
        outcome.add_assimilation(test, mean=mean, std=estimate.std[:, m:], paper_std=paper_std)
    outcome.add_leads(test, leads, model.recipe.horizon, partial(forecast_paths, model))
    return outcome
