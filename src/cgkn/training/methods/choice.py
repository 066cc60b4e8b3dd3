"""From what a user asks for to a method, with the reason."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.models.build import check_model_class
from cgkn.recipe import METHOD_NAMES
from cgkn.training.method import Method
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.closed_loop import CLOSED_LOOP
from cgkn.training.methods.own import own_method
from cgkn.training.methods.paper import PAPER
from cgkn.training.methods.rivals import RIVALS

BY_KIND = {"cgkn": {"paper": PAPER, "anchored": ANCHORED}} | RIVALS
Asked = str | type[DynamicalModel] | Method


class Choice(NamedTuple):
    """`kind` is that of the model's `Spec`. A `challenger` replaces it if it validates better."""

    method: Method
    kind: str
    reason: str
    challenger: "Choice | None" = None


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
        return Choice(CLOSED_LOOP, "closed_loop", "only this method needs no fixed sensors")
    name, reason = _paper_or_anchored(settings)
    if name == "paper":
        return Choice(PAPER, "cgkn", reason)
    if own := [name for name in settings if name in {*CLOSED_LOOP.unused} - {*ANCHORED.unused}]:
        return Choice(ANCHORED, "cgkn", f"{reason}; closed_loop has no use for {own[0]}")
    return Choice(ANCHORED, "cgkn", reason, Choice(CLOSED_LOOP, "closed_loop", ""))


def choose_method(asked: Asked, settings: Mapping[str, Any], observed: bool = True) -> Choice:
    """`observed` says whether the model has fixed sensors."""
    if isinstance(asked, Method):
        choice = Choice(asked, "cgkn", "it was asked for")
    elif not isinstance(asked, str):
        choice = Choice(own_method(check_model_class(asked)), "own", "your own model")
    elif asked == "auto":
        choice = _automatic(settings, observed)
    elif asked == "closed_loop":
        choice = Choice(CLOSED_LOOP, "closed_loop", "it was asked for")
    elif asked in BY_KIND["cgkn"]:
        choice = Choice(BY_KIND["cgkn"][asked], "cgkn", "it was asked for")
    else:
        raise CGKNError(
            f"There is no method {asked!r}. Choose from {', '.join(METHOD_NAMES)}, or give a class."
        )
    if not observed and choice.kind != "closed_loop":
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
    return Choice(BY_KIND[kind][name], kind, reason)


def usable_settings(
    method: Method, settings: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The settings that the method uses, with its fixed ones, and the names of the others."""
    unused = [name for name in settings if name in method.unused]
    for name, needed in method.fixed.items():
        if settings.get(name, needed) != needed and name not in unused:
            raise CGKNError(
                f"The method {method.name} needs {name}={needed!r}, not {settings[name]!r}. Leave "
                "out the setting or the method."
            )
    return {k: v for k, v in settings.items() if k not in unused} | dict(method.fixed), unused
