"""Evaluating a trained model on a test set."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cgkn.inference.estimate import Estimate
from cgkn.inference.exact import residual_band
from cgkn.inference.forecasts import forecast_paths
from cgkn.io.record import Record
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.parts.basis import Basis
from cgkn.replication.evaluation.results import Evaluation, Shown
from cgkn.scoring.metrics import band_scores
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_model


def _paper_std(model: ConditionalGaussianModel, run: np.ndarray, estimate: Estimate) -> np.ndarray:
    """The paper's band, (T, variables): the residual net's or, for CG-Reg, the filter's own."""
    m, std = model.observed, estimate.std.copy()
    if (residual := residual_band(model, run[:, :m])) is not None:
        std[:, m:] = residual
    else:
        std /= model.climate.noise_gain.sqrt().item()
    return std


def evaluate_model(
    model: DynamicalModel, basis: Basis | None, test: Record, leads: Mapping[str, Any] | None
) -> Evaluation:
    scoring = ScoringSet(model.spec, [test.values], basis)
    shown = Shown.of(test, model.spec, basis)
    scores, estimates = score_model(model, scoring, progress=True)
    evaluation = Evaluation(scores)
    run = scoring.runs[0]
    m = model.observed
    if isinstance(model, ConditionalGaussianModel):
        mean = estimates[0].mean
        paper = Estimate(mean, _paper_std(model, run, estimates[0]))
        series = scoring.truths[0], scoring.means(mean), scoring.outputs.std(paper)
        truth, centre, spread = (scoring.da_part([one]) for one in series)
        scores |= band_scores(truth, centre, spread, "_paper_band")
        evaluation.add_assimilation(
            shown,
            mean=shown.scoring.means(mean)[:, m:],
            std=shown.scoring.outputs.std(estimates[0])[:, m:],
            paper_std=shown.scoring.outputs.std(paper)[:, m:],
        )
    evaluation.add_leads(
        shown, leads, lambda *plan: shown.scoring.means(forecast_paths(model, run, *plan))
    )
    return evaluation
