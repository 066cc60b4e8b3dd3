"""Programs for version 1.0 import these names from here."""

from cgkn.models.steps import Coefficients, Gaussian

__all__ = ["Coefficients", "Gaussian"]
