"""The validation rows judge a model while it trains, and shrink it towards its start."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import DynamicalModel
from cgkn.models.parts.networks import Network
from cgkn.scoring.metrics import Score, nrmse, nrmse_score
from cgkn.scoring.protocol import ScoringSet
from cgkn.scoring.scorecard import model_forecasters, model_means

SHARES = (0.0, 0.25, 0.5, 0.75, 1.0)
# A short record holds few rare events, so a gain under CAUTION / √rows counts as chance too.
CAUTION = 0.5
Pair = tuple[np.ndarray, np.ndarray]


def _forecasts(model: DynamicalModel, scoring: ScoringSet) -> Pair:
    pair = scoring.forecast_pair(model_forecasters(model, scoring))
    return _pooled(model, pair, model.spec.scored)


def _estimates(model: DynamicalModel, scoring: ScoringSet) -> Pair:
    pair = scoring.da_part(scoring.truths), scoring.da_part(model_means(model, scoring))
    return _pooled(model, pair, slice(model.observed, None))


def _pooled(model: DynamicalModel, pair: Pair, columns: list[int] | slice) -> Pair:
    """Modes count as one variable, since a faint one matters little to the field."""
    if not model.recipe.architecture.modes:
        return pair
    centre, scale = (array[columns] for array in model.variable_units())
    truth, estimate = (((array - centre) / scale).reshape(-1, 1) for array in pair)
    return truth, estimate


@np.errstate(all="ignore")
def validation_error(model: DynamicalModel, scoring: ScoringSet) -> float:
    """The geometric mean of the forecast and the DA error, where there are both."""
    pairs = [_forecasts(model, scoring)]
    if model.has_filter:
        pairs.append(_estimates(model, scoring))
    errors = [nrmse(*pair) for pair in pairs if len(pair[0])]
    return math.prod(errors) ** (1 / len(errors))


@np.errstate(all="ignore")
def main_error(model: DynamicalModel, scoring: ScoringSet) -> Score:
    """The DA error or, for a model without a filter, the forecast error."""
    return nrmse_score(*(_estimates if model.has_filter else _forecasts)(model, scoring))


def _corrections(model: DynamicalModel) -> list[Tensor]:
    """The weights that set how far a model departs from its linear start."""
    networks = [module for module in model.modules() if isinstance(module, Network)]
    return [
        *(weight for network in networks for weight in network.layers[-1]),
        *model.noise_parameters(),
    ]


@torch.no_grad()
def _part_way(start: DynamicalModel, trained: DynamicalModel, share: float) -> DynamicalModel:
    model = copy.deepcopy(trained)
    for weight, first in zip(_corrections(model), _corrections(start), strict=True):
        weight.copy_(first.lerp(weight, share))
    return model


def shrunk(
    start: DynamicalModel, trained: DynamicalModel, scoring: ScoringSet | None, steps: int
) -> tuple[DynamicalModel, float]:
    """Keep the least share of what training changed that does as well as the best, but for chance.

    Chance is one standard error of the paired difference, plus a margin for short records. Without
    this, networks that fit a drifting record can double its error.
    """
    if scoring is None or not steps:
        return trained, float(steps > 0)
    models = {share: _part_way(start, trained, share) for share in SHARES}
    scores = {share: main_error(model, scoring) for share, model in models.items()}
    finite = {share: score for share, score in scores.items() if score.draws is not None}
    if not finite:
        return start, 0.0
    best = min(finite.values(), key=lambda score: score.value)
    rows = np.count_nonzero(~np.isnan(scoring.da_part(scoring.truths)).all(1))

    def as_good(score: Score) -> bool:
        differences = np.subtract(score.draws, best.draws)  # type: ignore[arg-type]
        chance = np.std(differences[np.isfinite(differences)]) + best.value * CAUTION / rows**0.5
        return score is best or bool(score.value <= best.value + chance)

    share = min(share for share, score in finite.items() if as_good(score))
    return models[share], share
