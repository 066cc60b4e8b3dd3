"""Every score of a model, and of the simple alternatives to it, on a `ScoringSet`."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from cgkn.calibration.band import band
from cgkn.filters.assimilation import assimilate
from cgkn.filters.estimate import Estimate
from cgkn.filters.forecasts import forecast_paths
from cgkn.models.base import DynamicalModel
from cgkn.models.ridge import LaggedRidge
from cgkn.observations.quality import SensorLimits
from cgkn.scoring.metrics import Score, band_scores, coverage, level_name, rank_histogram
from cgkn.scoring.protocol import Forecaster, ScoringSet, climatology, persistence

Scores = dict[str, Score]
# Whatever `fit` makes is listed as "cgkn", and a rival under its kind.
ROW_NAMES = dict.fromkeys(["own", "closed_loop", "local", "multiscale"], "cgkn")


def model_forecasters(model: DynamicalModel, scoring: ScoringSet) -> list[Forecaster]:
    def on(run: np.ndarray) -> Forecaster:
        return lambda rows, count: scoring.means(forecast_paths(model, run, rows, count))

    return [on(run) for run in scoring.runs]


def model_means(model: DynamicalModel, scoring: ScoringSet) -> list[np.ndarray]:
    """Give the filter's estimate along each run, without a band."""
    return [scoring.means(assimilate(model, one, band=False).mean) for one in scoring.observations]


def score_model(
    model: DynamicalModel,
    scoring: ScoringSet,
    progress: bool = False,
    levels: Sequence[float] = (),
    limits: SensorLimits | None = None,
    ranks: int = 0,
) -> tuple[Scores, list[Estimate]]:
    """The scores by metric and, if the model has a filter, each run's assimilation.

    Any `limits` are those of quality control. The coverage is also scored at the `levels`, and
    a rank histogram has so many `ranks`.
    """
    scores = {"forecast": scoring.forecast_score(model_forecasters(model, scoring))}
    if not model.has_filter:
        return scores, []
    estimates = [
        assimilate(model, one, limits=limits, progress=progress) for one in scoring.observations
    ]
    means = [scoring.means(estimate.mean) for estimate in estimates]
    stds = [band(estimate, scoring.outputs, model.calibration) for estimate in estimates]
    truth, mean, std = (scoring.da_part(series) for series in (scoring.truths, means, stds))
    scores |= scoring.da_scores(means) | band_scores(truth, mean, std)
    scores |= {level_name(p): coverage(truth, mean, std, ndtri((1 + p) / 2)) for p in levels}
    return scores | rank_histogram(truth, mean, std, ranks), estimates


def score_ridge(ridge: LaggedRidge, scoring: ScoringSet) -> Scores:
    """It knows no dynamics, so it has no forecast."""
    given = [run[:, : scoring.spec.given] for run in scoring.runs]
    means = [np.hstack([own[:, : scoring.observed], ridge.estimate(own)]) for own in given]
    return scoring.da_scores([scoring.means(mean) for mean in means])


def score_baselines(scoring: ScoringSet, mean: np.ndarray) -> dict[str, Scores]:
    """`mean` is the model's variables' in training. Persistence knows no hidden value, so no DA."""
    mean = scoring.means(mean)
    constant = [np.broadcast_to(mean, truth.shape) for truth in scoring.truths]
    return {
        "persistence": {"forecast": scoring.forecast_score([*map(persistence, scoring.truths)])},
        "climatology": {
            "forecast": scoring.forecast_score([climatology(mean)] * len(scoring.runs)),
            **scoring.da_scores(constant),
        },
    }


def score_all(
    model: DynamicalModel,
    linear: DynamicalModel | None,
    ridge: LaggedRidge | None,
    mean: np.ndarray,
    scoring: ScoringSet,
    progress: bool = False,
    levels: Sequence[float] = (),
    limits: SensorLimits | None = None,
    ranks: int = 0,
) -> dict[str, dict[str, float]]:
    """Give the scores of a model and of any baselines, by name and metric.

    What quality control rejects for the model is a gap for them too, and for the forecasts.
    """
    own, estimates = score_model(model, scoring, progress, levels, limits, ranks)
    scores = {ROW_NAMES.get(model.spec.kind, model.spec.kind): own}
    rejected = [one.innovations.rejected for one in estimates if one.innovations is not None]
    if model.observed and any(flags.any() for flags in rejected):
        scoring = scoring.without(rejected)
        own["forecast"] = scoring.forecast_score(model_forecasters(model, scoring))
    if linear is not None:
        scores["linear"] = score_model(linear, scoring, progress, levels, ranks=ranks)[0]
    scores |= score_baselines(scoring, mean)
    if ridge is not None:
        scores["ridge"] = score_ridge(ridge, scoring)
    return {name: {metric: s.value for metric, s in row.items()} for name, row in scores.items()}
