"""A trained model is evaluated on a test set."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from cgkn.calibration.band import band
from cgkn.filters.estimate import Estimate
from cgkn.filters.forecasts import forecast_paths
from cgkn.io.record import Record
from cgkn.models.base import DynamicalModel, StochasticModel
from cgkn.models.polynomial import Polynomial
from cgkn.replication.evaluation.equations import ATTRIBUTE, equations_of
from cgkn.replication.evaluation.results import Evaluation, Shown, longest_first
from cgkn.scoring.metrics import band_scores
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import score_model


@torch.no_grad()
def _paper_std(model: StochasticModel, run: np.ndarray, estimate: Estimate) -> np.ndarray:
    """The paper's band, (T, variables): the residual net's or, for CG-Reg, the filter's own."""
    m, std = model.observed, estimate.std.copy()
    if (residual := model.residual_std(model.scaled(run[:, :m]))) is not None:
        std[:, m:] = residual.clamp(min=0).cpu().numpy() * model.variable_units()[1][m:]
    else:
        std /= model.climatology.inflation.sqrt().item()
    return std


def evaluate_model(
    model: DynamicalModel,
    tests: Sequence[Record],
    leads: Mapping[str, Any] | None,
) -> Evaluation:
    tests = longest_first(tests)
    scoring = ScoringSet(model.spec, [test.values for test in tests])
    shown = Shown.of(tests[0], model.spec)
    scores, estimates = score_model(model, scoring, progress=True)
    evaluation = Evaluation(scores)
    run = scoring.runs[0]
    m = model.observed
    if isinstance(model, StochasticModel):
        papers = [
            Estimate(estimate.mean, _paper_std(model, own, estimate))
            for own, estimate in zip(scoring.runs, estimates, strict=True)
        ]
        truth = scoring.da_part(scoring.truths)
        centre = scoring.da_part([scoring.means(paper.mean) for paper in papers])
        spread = scoring.da_part([band(paper, scoring.outputs, None) for paper in papers])
        scores |= band_scores(truth, centre, spread, "_paper_band")
        evaluation.add_assimilation(
            shown,
            mean=shown.scoring.means(estimates[0].mean)[:, m:],
            std=band(estimates[0], shown.scoring.outputs, model.calibration)[:, m:],
            paper_std=band(papers[0], shown.scoring.outputs, None)[:, m:],
        )
    # Standardised coefficients would mislead, and a user's own data are standardised.
    if isinstance(model, Polynomial) and not model.recipe.dynamics.standardise and model.given == m:
        first_site = map(model.spec.names.index, model.spec.first_site)
        equations = equations_of(model.xi.numpy(force=True), model.spec.names, first_site)
        evaluation.series.attrs[ATTRIBUTE] = json.dumps(equations)
    evaluation.add_leads(
        shown, leads, lambda *plan: shown.scoring.means(forecast_paths(model, run, *plan))
    )
    return evaluation
