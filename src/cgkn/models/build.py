"""The models by name."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import TypeVar, cast

import torch

from cgkn.devices import seeded
from cgkn.errors import CGKNError
from cgkn.models.anchored import AnchoredCGKN
from cgkn.models.base import ConditionalGaussianModel, DynamicalModel, Spec
from cgkn.models.dnn import DNN
from cgkn.models.koopman import CGKN
from cgkn.models.local import LocalModel
from cgkn.models.modal import ModalModel
from cgkn.models.multiscale import MultiscaleModel
from cgkn.models.parts.tiles import TiledPoints
from cgkn.models.polynomial import Polynomial
from cgkn.models.steps import Coefficients


def _koopman(spec: Spec) -> CGKN:
    return AnchoredCGKN(spec) if spec.recipe.architecture.linear_start else CGKN(spec)


KINDS: dict[str, Callable[[Spec], DynamicalModel]] = {
    "cgkn": _koopman,
    "koopnet": _koopman,
    "cgreg": Polynomial,
    "linear": Polynomial,
    "dnn": DNN,
    "closed_loop": ModalModel,
    "local": LocalModel,
    "multiscale": MultiscaleModel,
}
_Model = TypeVar("_Model", bound=DynamicalModel)


def least_numbers(spec: Spec) -> int:
    """Give about how many numbers such a model holds, and never more, without building it."""
    recipe, sites = spec.recipe, spec.layout.sites
    known = spec.given + (len(spec.observed) + len(spec.inputs)) * len(recipe.architecture.memory)
    m = len(spec.observed) // sites
    hidden = len(spec.hidden) // sites
    n = recipe.architecture.latent

    def chain(*sizes: int) -> int:
        return sum((fan_in + 1) * fan_out for fan_in, fan_out in pairwise(sizes))

    if spec.kind in ("cgreg", "linear"):
        return (known + len(spec.hidden)) ** 2 * (1 + known * (spec.kind == "cgreg"))
    if spec.kind == "closed_loop":
        return chain(hidden, *recipe.architecture.dnn, hidden) + (known + hidden) ** 2 // 2
    if spec.kind == "local":
        blocks = len(recipe.architecture.dilations) * recipe.architecture.channels**2
        far = len(recipe.architecture.smoothing) * recipe.architecture.channels
        return blocks + far + recipe.filter.members * hidden
    if spec.kind == "multiscale":
        assert isinstance(spec.basis, TiledPoints)
        n = recipe.architecture.modes
        return n * (n + hidden) + spec.basis.tiles.size * spec.basis.tiles.shape[1]
    if spec.kind == "dnn":
        size = 1 if sites > 1 else m + hidden
        return (
            chain(size, *recipe.architecture.dnn, size) + size**2 * recipe.architecture.linear_start
        )
    widths = [width + spec.carried_units for width in recipe.architecture.eta]
    rows = m + n * (spec.kind == "cgkn")
    eta = chain(m, *widths, rows * (n + 1)) + n**2 * (spec.kind == "koopnet")
    squares = (m + n) ** 2 * recipe.dynamics.correlated_noise + (
        known + n
    ) ** 2 * recipe.architecture.linear_start
    coders = chain(hidden, *recipe.architecture.autoencoder, n) + chain(
        n, *recipe.architecture.autoencoder, hidden
    )
    return eta + squares + coders + chain(m, *recipe.architecture.residual_net, hidden)


def check_model_class(given: object) -> type[DynamicalModel]:
    if not (isinstance(given, type) and issubclass(given, DynamicalModel)):
        raise CGKNError(
            f"method must be a name, or a subclass of cgkn.DynamicalModel or of "
            f"cgkn.ConditionalGaussianModel, not {given!r}. Give the class itself."
        )
    if lacking := sorted(given.__abstractmethods__):
        raise CGKNError(f"{given.__name__} must define {', '.join(lacking)}. See docs/own-data.md.")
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
                f"and should have {tuple(wanted[name])}. See docs/own-data.md."
            )


def is_users(model: DynamicalModel) -> bool:
    return not type(model).__module__.startswith("cgkn.")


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
    """Build an untrained model on the CPU, of that class or else of the spec's kind.

    PyTorch's global random state is left as it was.
    """
    with seeded("cpu", seed):
        model = (model_class or KINDS[spec.kind])(spec).eval()
        if is_users(model):
            _register_constants(model)
            _check_shapes(model)
        return model


def on_ring(model: _Model, observed: tuple[str, ...], hidden: tuple[str, ...]) -> _Model:
    """Give the same neural ring model, with the same weights, on a ring of another size."""
    if not (model.layout.ring and isinstance(model, CGKN | DNN)):
        raise CGKNError("Only a neural model fitted with layout='ring' can change its ring.")
    resized = build_model(replace(model.spec, observed=observed, hidden=hidden))
    resized.load_state_dict(model.state_dict())
    if model.calibration is not None:
        resized.calibration = model.calibration.on_ring(len(observed))
    if model.damping is not None:
        first_site = model.layout.by_site(torch.arange(len(model.spec.names)))[0]
        resized.damping = model.damping.at(resized.layout.spread(first_site).numpy())
    return cast(_Model, resized.to(model.centre.device))
