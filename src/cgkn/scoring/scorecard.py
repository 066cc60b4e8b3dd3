"""Every score of a model, and of the simple alternatives to it, on a `ScoringSet`."""

from typing import Any

import numpy as np

from cgkn.inference.assimilation import assimilate
from cgkn.inference.estimate import Estimate
from cgkn.inference.forecasts import forecast_paths
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.metrics import Score, band_scores
from cgkn.scoring.protocol import Forecaster, ScoringSet, climatology, persistence

Scores = dict[str, Score]


def model_forecasters(model: DynamicalModel, scoring: ScoringSet) -> list[Forecaster]:
    def on(run: np.ndarray) -> Forecaster:
        return lambda rows, count: scoring.means(forecast_paths(model, run, rows, count))

    return [on(run) for run in scoring.runs]


def _assimilations(
    model: ConditionalGaussianModel, scoring: ScoringSet, **options: Any
) -> list[Estimate]:
    return [
        assimilate(model, run[:, : model.given], measured=measured, **options)
        for run, measured in zip(scoring.runs, scoring.measured, strict=True)
    ]


def model_means(model: ConditionalGaussianModel, scoring: ScoringSet) -> list[np.ndarray]:
    """The filter's estimate along each run, without a band."""
    return [scoring.means(one.mean) for one in _assimilations(model, scoring, band=None)]


def score_model(
    model: DynamicalModel, scoring: ScoringSet, progress: bool = False
) -> tuple[Scores, list[Estimate]]:
    """The scores by metric and, if the model has a filter, each run's assimilation."""
    scores = {"forecast": scoring.forecast_score(model_forecasters(model, scoring))}
    if not isinstance(model, ConditionalGaussianModel):
        return scores, []
    estimates = _assimilations(model, scoring, progress=progress)
    means = [scoring.means(estimate.mean) for estimate in estimates]
    stds = [scoring.stds(estimate) for estimate in estimates]
    band = band_scores(
        scoring.da_part(scoring.truths), scoring.da_part(means), scoring.da_part(stds)
    )
    return scores | {"da": scoring.da_score(means)} | band, estimates


def score_ridge(ridge: LaggedRidge, scoring: ScoringSet) -> Scores:
    """It knows no dynamics, so it has no forecast."""
    means = [
        np.hstack([run[:, : scoring.observed], ridge.estimate(run[:, : scoring.spec.given])])
        for run in scoring.runs
    ]
    return {"da": scoring.da_score([scoring.means(mean) for mean in means])}


def score_baselines(scoring: ScoringSet, mean: np.ndarray) -> dict[str, Scores]:
    """`mean` is the model's variables' in training. Persistence knows no hidden value, so no DA."""
    mean = scoring.means(mean)
    constant = [np.broadcast_to(mean, truth.shape) for truth in scoring.truths]
    return {
        "persistence": {"forecast": scoring.forecast_score([*map(persistence, scoring.truths)])},
        "climatology": {
            "forecast": scoring.forecast_score([climatology(mean)] * len(scoring.runs)),
            "da": scoring.da_score(constant),
        },
    }


def score_all(
    model: DynamicalModel,
    linear: DynamicalModel | None,
    ridge: LaggedRidge | None,
    mean: np.ndarray,
    scoring: ScoringSet,
    progress: bool = False,
) -> dict[str, dict[str, float]]:
    """By name and metric, the scores of a model and of those baselines that there are."""
    name = "cgkn" if model.spec.kind in ("own", "closed_loop") else model.spec.kind
    scores = {name: score_model(model, scoring, progress)[0]}
    if linear is not None:
        scores["linear"] = score_model(linear, scoring, progress)[0]
    scores |= score_baselines(scoring, mean)
    if ridge is not None:
        scores["ridge"] = score_ridge(ridge, scoring)
    return {name: {metric: s.value for metric, s in row.items()} for name, row in scores.items()}
