"""From what a user asks for to a method, with the reason."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cgkn.errors import CGKNError
from cgkn.models.base import DynamicalModel
from cgkn.models.build import check_model_class
from cgkn.recipe import METHOD_NAMES
from cgkn.training.method import Method
from cgkn.training.methods.anchored import ANCHORED
from cgkn.training.methods.own import own_method
from cgkn.training.methods.paper import PAPER
from cgkn.training.methods.rivals import RIVALS

BY_KIND = {"cgkn": {"paper": PAPER, "anchored": ANCHORED}} | RIVALS
Asked = str | type[DynamicalModel] | Method


class Choice(NamedTuple):
    """`kind` is that of the model's `Spec`."""

    method: Method
    kind: str
    reason: str


def _automatic(settings: Mapping[str, Any]) -> tuple[str, str]:
    if settings.get("layout") == "ring":
        return "paper", "only this method has the ring layout"
    if settings.get("linear_start") is False:
        return "paper", "linear_start is off"
    return "anchored", "the default, which falls back on a linear model if the record is too poor"


def choose_method(asked: Asked, settings: Mapping[str, Any], kind: str = "cgkn") -> Choice:
    """The method for a CGKN or, with another `kind`, its counterpart for one of the rivals."""
    if isinstance(asked, Method):
        return Choice(asked, kind, "it was asked for")
    if not isinstance(asked, str):
        return Choice(own_method(check_model_class(asked)), "own", "your own model")
    if asked not in METHOD_NAMES:
        raise CGKNError(
            f"There is no method {asked!r}. Choose from {', '.join(METHOD_NAMES)}, or give a class."
        )
    name, reason = _automatic(settings) if asked == "auto" else (asked, "it was asked for")
    return Choice(BY_KIND[kind][name], kind, reason)


def experiment_method(kind: str, settings: Mapping[str, Any], own_data: bool = False) -> Choice:
    """The workflow's: the paper's method on the paper's systems, and `fit`'s on a user's data."""
    automatic = own_data or settings.get("linear_start")
    return choose_method("auto" if automatic else "paper", settings, kind)


def usable_settings(
    method: Method, settings: Mapping[str, Any]
) -> tuple[dict[str, Any], list[str]]:
    """The settings that the method uses, with its fixed ones, and the names of the others."""
    for name, needed in method.fixed.items():
        if settings.get(name, needed) != needed:
            raise CGKNError(
                f"The method {method.name} needs {name}={needed!r}, not {settings[name]!r}. Leave "
                "out the setting or the method."
            )
    unused = [name for name in settings if name in method.unused]
    return {k: v for k, v in settings.items() if k not in unused} | dict(method.fixed), unused
