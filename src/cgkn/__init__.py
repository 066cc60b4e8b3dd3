"""Conditional Gaussian Koopman Networks: one learned model that forecasts and assimilates.

The names in `__all__` are the public interface. They load on first use, so that the command
line starts without PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cgkn.errors import CGKNError

if TYPE_CHECKING:
    from cgkn.api import Model, fit, load, read
    from cgkn.plotting.estimates import plot
    from cgkn.systems.datasets import simulate

__version__ = "1.0.0"
__all__ = ["CGKNError", "Model", "fit", "load", "plot", "read", "simulate"]
_HOMES = {"plot": "cgkn.plotting.estimates", "simulate": "cgkn.systems.datasets"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'cgkn' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "cgkn.api")), name)
