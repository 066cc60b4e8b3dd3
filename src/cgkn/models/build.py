"""The models by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import torch

from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import DynamicalModel, Spec
from cgkn.models.dnn import DNN
from cgkn.models.koopman import CGKN
from cgkn.models.polynomial import Polynomial


def _koopman(spec: Spec) -> CGKN:
    return AnchoredCGKN(spec) if spec.recipe.linear_start else CGKN(spec)


KINDS: dict[str, Callable[[Spec], DynamicalModel]] = {
    "cgkn": _koopman,
    "koopnet": _koopman,
    "cgreg": Polynomial,
    "linear": Polynomial,
    "dnn": DNN,
}
_Model = TypeVar("_Model", bound=DynamicalModel)


def build_model(spec: Spec, seed: int = 0) -> DynamicalModel:
    """An untrained model on the CPU. PyTorch's global random state is left as it was."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return KINDS[spec.kind](spec)


def on_ring(model: _Model, observed: tuple[str, ...], hidden: tuple[str, ...]) -> _Model:
    """The same neural ring model, with the same weights, on a ring of another size."""
    resized = build_model(replace(model.spec, observed=observed, hidden=hidden))
    resized.load_state_dict(model.state_dict())
    return cast(_Model, resized.to(model.centre.device))
