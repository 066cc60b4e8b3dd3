"""Evaluating a trained model on a test set."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cgkn.inference.estimate import Estimate
from cgkn.inference.exact import residual_band
from cgkn.inference.forecasts import forecast_paths
from cgkn.io.record import Record
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.parts.basis import Basis
from cgkn.models.polynomial import Polynomial
from cgkn.replication.evaluation.equations import ATTRIBUTE, equations_of
from cgkn.replication.evaluation.results import Evaluation, Shown, longest_first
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
    model: DynamicalModel,
    basis: Basis | None,
    tests: Sequence[Record],
    leads: Mapping[str, Any] | None,
) -> Evaluation:
    tests = longest_first(tests)
    scoring = ScoringSet(model.spec, [test.values for test in tests], basis)
    shown = Shown.of(tests[0], model.spec, basis)
    scores, estimates = score_model(model, scoring, progress=True)
    evaluation = Evaluation(scores)
    run = scoring.runs[0]
    m = model.observed
    if isinstance(model, ConditionalGaussianModel):
        papers = [
            Estimate(estimate.mean, _paper_std(model, own, estimate))
            for own, estimate in zip(scoring.runs, estimates, strict=True)
        ]
        truth = scoring.da_part(scoring.truths)
        centre = scoring.da_part([scoring.means(paper.mean) for paper in papers])
        spread = scoring.da_part([scoring.outputs.std(paper) for paper in papers])
        scores |= band_scores(truth, centre, spread, "_paper_band")
        evaluation.add_assimilation(
            shown,
            mean=shown.scoring.means(estimates[0].mean)[:, m:],
            std=shown.scoring.outputs.std(estimates[0])[:, m:],
            paper_std=shown.scoring.outputs.std(papers[0])[:, m:],
        )
    # Standardised coefficients would mislead, and a user's own data are standardised.
    if isinstance(model, Polynomial) and not model.recipe.standardise and model.given == m:
        first_site = map(model.spec.names.index, model.spec.first_site)
        equations = equations_of(model.xi.numpy(force=True), model.spec.names, first_site)
        evaluation.series.attrs[ATTRIBUTE] = json.dumps(equations)
    evaluation.add_leads(
        shown, leads, lambda *plan: shown.scoring.means(forecast_paths(model, run, *plan))
    )
    return evaluation
