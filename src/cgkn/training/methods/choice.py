"""What a user asks for becomes a method here, with the reason."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.models.build import check_model_class
from cgkn.recipe import METHOD_NAMES
from cgkn.training.method import Method
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.local import LOCAL
from cgkn.training.methods.modal import MODAL, OF_NETWORK
from cgkn.training.methods.multiscale import MULTISCALE
from cgkn.training.methods.own import own_method
from cgkn.training.methods.paper import PAPER
from cgkn.training.methods.rivals import RIVALS

BY_KIND = {"cgkn": {"paper": PAPER, "anchored": ANCHORED}} | RIVALS
BY_NAME = BY_KIND["cgkn"] | {one.name: one for one in (MODAL, MULTISCALE, LOCAL)} | {"ekf": MODAL}
Asked = str | type[DynamicalModel] | Method


class Choice(NamedTuple):
    """Each of the `challengers` in turn replaces the `method` if it validates better."""

    method: Method
    reason: str
    challengers: tuple[Method, ...] = ()


def _paper_or_anchored(settings: Mapping[str, Any]) -> tuple[str, str]:
    if settings.get("layout") == "ring":
        return "paper", "only this method has the ring layout"
    if settings.get("linear_start") is False:
        return "paper", "linear_start is off"
    return "anchored", "the default for fixed sensors"


def _automatic(settings: Mapping[str, Any], observed: bool) -> Choice:
    """The paper's method does not compete: it takes as long as the anchored one, and has no linear
    model to fall back on."""
    if not observed:
        of_modal = {*settings} - {*MODAL.unused}
        rivals = (LOCAL, LOCAL.unused), (MULTISCALE, OF_NETWORK)
        suited = tuple(one for one, against in rivals if of_modal.isdisjoint(against))
        return Choice(MODAL, "the default without fixed sensors", suited)
    name, reason = _paper_or_anchored(settings)
    if name == "paper":
        return Choice(PAPER, reason)
    if own := [name for name in settings if name in {*MODAL.unused} - {*ANCHORED.unused}]:
        return Choice(ANCHORED, f"{reason}; closed_loop has no use for {own[0]}")
    return Choice(ANCHORED, reason, (MODAL,))


def choose_method(asked: Asked, settings: Mapping[str, Any], observed: bool = True) -> Choice:
    """`observed` says whether the model has fixed sensors."""
    if isinstance(asked, Method):
        choice = Choice(asked, "it was asked for")
    elif not isinstance(asked, str):
        choice = Choice(own_method(check_model_class(asked)), "your own model")
    elif asked == "auto":
        choice = _automatic(settings, observed)
    elif asked in BY_NAME:
        choice = Choice(BY_NAME[asked], "it was asked for")
    else:
        raise CGKNError(
            f"There is no method {asked!r}. Choose from {', '.join(METHOD_NAMES)}, or give a class."
        )
    if not observed and choice.method.needs_sensors:
        raise CGKNError(
            f"The method {choice.method.name} needs observed variables. Name them (--observed), or "
            "use the method closed_loop."
        )
    return choice


def experiment_method(
    kind: str, settings: Mapping[str, Any], own_data: bool = False, asked: str | None = None
) -> Choice:
    """The workflow's, for CGKN or a rival of that `kind`: the paper's method on the paper's
    systems, and the anchored one on a user's data, unless another is `asked` for.

    The rivals have only those two methods, and take the paper's if CGKN does.
    """
    if asked and kind == "cgkn":
        return choose_method(asked, settings)
    name, reason = "paper", "the workflow uses it on the paper's systems"
    if asked == "paper":
        reason = "it was asked for"
    elif own_data or settings.get("linear_start"):
        name, reason = _paper_or_anchored(settings)
    return Choice(BY_KIND[kind][name], reason)
