"""Every score of a model, and of the simple alternatives to it, on a `Trial`."""

import numpy as np

from cgkn.inference.assimilation import Estimate, assimilate
from cgkn.inference.forecasts import forecast_paths
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.models.ridge import LaggedRidge
from cgkn.scoring.metrics import Score, band_scores
from cgkn.scoring.protocol import Forecaster, Trial, climatology, persistence

Scores = dict[str, Score]


def model_forecasters(model: DynamicalModel, trial: Trial) -> list[Forecaster]:
    def on(run: np.ndarray) -> Forecaster:
        return lambda rows, count: trial.means(forecast_paths(model, run, rows, count))

    return [on(run) for run in trial.runs]


def model_means(model: ConditionalGaussianModel, trial: Trial) -> list[np.ndarray]:
    """The filter's estimate along each run, without a band."""
    estimates = (assimilate(model, run[:, : model.given], band=None) for run in trial.runs)
    return [trial.means(estimate.mean) for estimate in estimates]


def score_model(
    model: DynamicalModel, trial: Trial, progress: bool = False
) -> tuple[Scores, list[Estimate]]:
    """The scores by metric and, if the model has a filter, each run's assimilation."""
    scores = {"forecast": trial.forecast_score(model_forecasters(model, trial))}
    if not isinstance(model, ConditionalGaussianModel):
        return scores, []
    estimates = [assimilate(model, run[:, : model.given], progress=progress) for run in trial.runs]
    means = [trial.means(estimate.mean) for estimate in estimates]
    stds = [trial.stds(estimate.std) for estimate in estimates]
    band = band_scores(trial.da_part(trial.truths), trial.da_part(means), trial.da_part(stds))
    return scores | {"da": trial.da_score(means)} | band, estimates


def score_ridge(ridge: LaggedRidge, trial: Trial) -> Scores:
    """It knows no dynamics, so it has no forecast."""
    means = [
        np.hstack([run[:, : trial.observed], ridge.estimate(run[:, : trial.spec.given])])
        for run in trial.runs
    ]
    return {"da": trial.da_score([trial.means(mean) for mean in means])}


def score_baselines(trial: Trial, mean: np.ndarray) -> dict[str, Scores]:
    """`mean` is the model's variables' in training. Persistence knows no hidden value, so no DA."""
    mean = trial.means(mean)
    constant = [np.broadcast_to(mean, truth.shape) for truth in trial.truths]
    return {
        "persistence": {"forecast": trial.forecast_score([*map(persistence, trial.truths)])},
        "climatology": {
            "forecast": trial.forecast_score([climatology(mean)] * len(trial.runs)),
            "da": trial.da_score(constant),
        },
    }
