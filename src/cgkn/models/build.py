"""The models by name."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar, cast

import torch

from cgkn.devices import seeded
from cgkn.errors import CGKNError
from cgkn.filters.steps import Coefficients
from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.closed_loop import ClosedLoop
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
    "closed_loop": ClosedLoop,
}
_Model = TypeVar("_Model", bound=DynamicalModel)


def check_model_class(given: object) -> type[DynamicalModel]:
    if not (isinstance(given, type) and issubclass(given, DynamicalModel)):
        raise CGKNError(
            f"method must be a name, or a subclass of cgkn.DynamicalModel or of "
            f"cgkn.ConditionalGaussianModel, not {given!r}. Give the class itself."
        )
    if lacking := sorted(given.__abstractmethods__):
        raise CGKNError(f"{given.__name__} must define {', '.join(lacking)}. See docs/fitting.md.")
    return given


def _check_shapes(model: DynamicalModel) -> None:
    """A user's model is tried once, so that a wrong shape is named here and not in some loss."""
    u = torch.zeros(2, model.known + model.hidden, dtype=model.dtype)
    z = model.encode(u)
    found, wanted = {"encode": z.shape}, {"encode": z.shape, "decode": u.shape}
    if isinstance(model, ConditionalGaussianModel):
        m, n, sites = model.observed, model.latent, model.layout.sites
        shapes = (2, m), (2, 1, m, n), (2, n), (2, 1, n, n)
        wanted |= {"encode": torch.Size((2, model.known + n))}
        for name, part, shape in zip(
            Coefficients._fields, model.coefficients(u[:, : model.known]), shapes, strict=True
        ):
            found[name], wanted[name] = part.shape, torch.Size(shape) if sites == 1 else part.shape
    if all(shape == wanted[name] for name, shape in found.items()):
        found |= {"decode": model.decode(z).shape, "drift": model.drift()(z).shape}
        wanted["drift"] = z.shape
    for name, shape in found.items():
        if shape != wanted[name]:
            raise CGKNError(
                f"For two rows, {name} of {type(model).__name__} has the shape {tuple(shape)}, "
                f"and should have {tuple(wanted[name])}. See docs/fitting.md."
            )


def _register_constants(model: DynamicalModel) -> None:
    """Make a user's plain tensor attributes buffers, so that they go to a GPU with the rest."""
    for module in model.modules():
        for name, value in [*vars(module).items()]:
            if isinstance(value, torch.Tensor):
                delattr(module, name)
                module.register_buffer(name, value, persistent=False)


def build_model(
    spec: Spec, seed: int = 0, model_class: type[DynamicalModel] | None = None
) -> DynamicalModel:
    """An untrained model on the CPU, of the spec's kind or of a user's own class.

    PyTorch's global random state is left as it was.
    """
    with seeded("cpu", seed):
        if model_class is None:
            return KINDS[spec.kind](spec).eval()
        model = model_class(spec).eval()
        _register_constants(model)
        _check_shapes(model)
        return model


def on_ring(model: _Model, observed: tuple[str, ...], hidden: tuple[str, ...]) -> _Model:
    """The same neural ring model, with the same weights, on a ring of another size."""
    resized = build_model(replace(model.spec, observed=observed, hidden=hidden))
    resized.load_state_dict(model.state_dict())
    if isinstance(model, ConditionalGaussianModel) and model.calibration is not None:
        resized.calibration = model.calibration.on_ring(len(observed))  # type: ignore[assignment]
    return cast(_Model, resized.to(model.centre.device))
