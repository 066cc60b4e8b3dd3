"""Every score of one model on one record (T, variables)."""

from functools import partial

import numpy as np

from cgkn.inference.assimilation import Estimate, assimilate
from cgkn.inference.forecasts import forecast_paths
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
from cgkn.scoring.metrics import Score, band_scores, nrmse_score
from cgkn.scoring.protocol import da_part, path_forecast


def score_model(
    model: DynamicalModel, values: np.ndarray, progress: bool = False
) -> tuple[dict[str, Score], Estimate | None]:
    """The scores by metric, and the assimilation behind them if the model has a filter."""
    recipe, m = model.recipe, model.observed
    with np.errstate(all="ignore"):
        pair = path_forecast(
            values, recipe.horizon, model.spec.scored, partial(forecast_paths, model)
        )
        scores = {"forecast": nrmse_score(*pair)}
    if not isinstance(model, ConditionalGaussianModel):
        return scores, None
    estimate = assimilate(model, values[:, :m], progress=progress)
    truth, mean, std = (da_part(a, m, recipe.warm_up) for a in (values, *estimate[:2]))
    return scores | {"da": nrmse_score(truth, mean)} | band_scores(truth, mean, std), estimate
