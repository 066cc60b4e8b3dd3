"""Conditional Gaussian Koopman Networks: one learned model that forecasts and assimilates.

The names in `__all__` are the public interface. They load on first use, so that the command
line starts without PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cgkn.errors import CGKNError

if TYPE_CHECKING:
    from cgkn.api.fitting import fit, load
    from cgkn.api.model import Model
    from cgkn.api.reading import read
    from cgkn.api.sensors import sensors
    from cgkn.api.streams.stream import Stream
    from cgkn.models.base import ConditionalGaussianModel, DynamicalModel
    from cgkn.models.report import Report
    from cgkn.models.steps import Coefficients
    from cgkn.plotting.estimates import plot
    from cgkn.systems.datasets import simulate

__version__ = "1.3.0"
__all__ = [
    "CGKNError", "Coefficients", "ConditionalGaussianModel", "DynamicalModel", "Model", "Report",
    "Stream", "fit", "load", "plot", "read", "sensors", "simulate",
]  # fmt: skip
_HOMES = {
    "Coefficients": "filters.steps",
    "ConditionalGaussianModel": "models.base",
    "DynamicalModel": "models.base",
    "Report": "models.report",
    "Model": "api.model",
    "Stream": "api.streams.stream",
    "fit": "api.fitting",
    "load": "api.fitting",
    "plot": "plotting.estimates",
    "read": "api.reading",
    "sensors": "api.sensors",
    "simulate": "systems.datasets",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'cgkn' has no attribute {name!r}")
    return getattr(import_module(f"cgkn.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
