"""The authors' own trained CGKNs, read into our model so that our code can score them."""

import pickle
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cgkn.errors import CGKNError
from cgkn.io.record import Record
from cgkn.models.base import Spec
from cgkn.models.koopman import CGKN
from cgkn.models.parts.networks import Network
from cgkn.recipe import Recipe
from cgkn.replication.evaluation.models import evaluate_model
from cgkn.replication.evaluation.results import Evaluation
from cgkn.training.noise import estimate_noise
from cgkn.training.runs import set_scaling

# Their models come without the calibration that our band needs.
METRICS = ("forecast", "da", "lead_correlation")


def _fill(network: Network, weights: Mapping[str, Tensor], prefix: str) -> None:
    own = [value.flatten() for name, value in weights.items() if name.startswith(prefix)]
    network.weights.copy_(torch.cat(own))


def _reorder_outputs(eta: Network, m: int, n: int) -> None:
    """They order a dense η's outputs f₁, g₁, f₂, g₂, and we f₁, f₂, g₁, g₂."""
    f1, g1, f2, g2 = torch.arange(eta.sizes[-1]).split([m, m * n, n, n * n])
    for weight in eta.layers[-1]:
        weight.copy_(weight[torch.cat([f1, f2, g1, g2])])


@torch.no_grad()
def _load_weights(model: CGKN, path: Path) -> None:
    prefixes = ["cgn.unitNet1.", "cgn.unitNet2."] if model.layout.ring else ["cgn.net."]
    networks = {"autoencoder.encoder.": model.encoder, "autoencoder.decoder.": model.decoder}
    try:
        weights = torch.load(path, map_location="cpu", weights_only=True)
        for prefix, network in (*networks.items(), *zip(prefixes, model.eta_parts, strict=True)):
            _fill(network, weights, prefix)
    except (pickle.UnpicklingError, EOFError, RuntimeError, ValueError, AttributeError) as error:
        raise CGKNError(
            f"{path} does not hold the weights of this experiment's CGKN. "
            "docs/replication.md says which of the authors' files it should be."
        ) from error
    if not model.layout.ring:
        _reorder_outputs(model.eta_parts[0], model.observed, model.latent)


def authors_model(train: Record, recipe: Recipe, stages: Sequence[Path]) -> CGKN:
    """Their model, from the files of its pre-trained and its final `stages`.

    As in their scripts, the first stage only gives σ₁, here on our training set. If the recipe
    states σ₁, the final stage is enough.
    """
    model = CGKN(Spec("cgkn", train.observed, train.hidden, recipe))
    set_scaling(model, train.values)
    _load_weights(model, stages[0])
    estimate_noise(model, model.record(train.values))
    _load_weights(model, stages[-1])
    return model


def evaluate_authors(model: CGKN, test: Record, leads: Mapping[str, Any] | None) -> Evaluation:
    scores = evaluate_model(model, [test], leads).scores
    return Evaluation({metric: scores[metric] for metric in METRICS if metric in scores})
