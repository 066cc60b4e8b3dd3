"""What training and evaluation may ask of a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from cgkn.filters.steps import Coefficients, Gaussian, Noise, Steps, discretise
from cgkn.models.calibration import Calibration
from cgkn.models.layout import Layout
from cgkn.models.networks import Map
from cgkn.recipe import Recipe


@dataclass(frozen=True)
class Spec:
    """All that is needed to build an untrained model."""

    kind: str
    observed: tuple[str, ...]
    hidden: tuple[str, ...]
    recipe: Recipe

    @property
    def names(self) -> tuple[str, ...]:
        return self.observed + self.hidden

    @property
    def scored(self) -> list[int]:
        return self.recipe.scored(self.names)

    @property
    def layout(self) -> Layout:
        return Layout(len(self.observed), len(self.hidden), self.recipe.layout == "ring")


class DynamicalModel(nn.Module, ABC):
    """A drift on a state z, which encodes the scaled physical state u = [u₁, u₂]."""

    centre: Tensor
    scale: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__()
        self.spec, self.recipe, self.layout = spec, spec.recipe, spec.layout
        self.observed, self.hidden = len(spec.observed), len(spec.hidden)
        kinds = len(spec.names) // self.layout.sites
        self.register_buffer("centre", torch.zeros(kinds, dtype=torch.float64))
        self.register_buffer("scale", torch.ones(kinds, dtype=torch.float64))

    @property
    def dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def units(self, columns: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The offset and factor that turn scaled columns back into the data's units."""
        centre, scale = self.layout.spread(torch.stack([self.centre, self.scale])).cpu().numpy()
        return centre[columns], scale[columns]

    def scaled(self, values: np.ndarray) -> Tensor:
        """Bring the first columns of u from the data's units to the model's, on its device."""
        centre, scale = self.units(slice(values.shape[-1]))
        scaled = np.ascontiguousarray((values - centre) / scale)
        return torch.as_tensor(scaled, dtype=self.dtype, device=self.centre.device)

    def unscaled(self, u: Tensor) -> np.ndarray:
        centre, scale = self.units()
        return u.detach().cpu().numpy() * scale + centre

    def encode(self, u: Tensor) -> Tensor:
        return u

    def decode(self, z: Tensor) -> Tensor:
        return z

    @abstractmethod
    def drift(self) -> Map:
        """The map from z (batch, ·) to dz/dt at the present weights."""


class ConditionalGaussianModel(DynamicalModel):
    """A model with z = [u₁, v] whose drift is linear in v, so its filter has a closed form."""

    def __init__(self, spec: Spec, latent: int) -> None:
        super().__init__(spec)
        self.latent, sites = latent, self.layout.sites
        self.log_sigma1 = nn.Parameter(torch.zeros(self.observed // sites))
        self.log_sigma2 = nn.Parameter(torch.zeros(latent // sites))
        size, correlated = self.observed + latent, self.recipe.correlated_noise
        self.mixing = nn.Parameter(torch.zeros(size, size)) if correlated else None
        self.calibration = Calibration(self.layout, latent, self.recipe.horizon)

    @abstractmethod
    def coefficients(self, u1: Tensor) -> Coefficients:
        """f₁, g₁, f₂ and g₂ at observed states (..., m)."""

    def decode_hidden(self, v: Tensor) -> Tensor:
        """ψ: (..., n) to (..., hidden)."""
        return v

    def decoded_variance(self, v: Gaussian) -> Tensor:
        """The variance of ψ(v), (T, hidden), with ψ linearised at the mean."""
        return v.covariance.diagonal(dim1=-2, dim2=-1)

    def residual_std(self, u1: Tensor) -> Tensor | None:
        """The paper's uncertainty for the hidden variables, if the model has a residual net."""
        return None

    def noise_parameters(self) -> list[nn.Parameter]:
        return [p for p in (self.log_sigma1, self.log_sigma2, self.mixing) if p is not None]

    def noise(self, dtype: torch.dtype = torch.float64) -> Noise:
        sigma1 = self.layout.spread(self.log_sigma1.to(dtype).exp())
        sigma2 = self.log_sigma2.to(dtype).exp().repeat(self.layout.sites)
        if self.mixing is None:
            return Noise(sigma1, sigma2)
        identity = torch.eye(len(self.mixing), dtype=dtype, device=self.mixing.device)
        return Noise(sigma1, sigma2, identity + self.mixing.tril(-1))

    def steps(self, u1: Tensor, dtype: torch.dtype = torch.float64) -> Steps:
        """The T − 1 filter steps along observations (..., T, m). η is called once for all."""
        coefficients = Coefficients(*(c.to(dtype) for c in self.coefficients(u1[..., :-1, :])))
        return discretise(
            coefficients, u1.diff(dim=-2).to(dtype), self.noise(dtype), self.recipe.dt
        )

    def prior(self, *batch: int, dtype: torch.dtype = torch.float64) -> Gaussian:
        """The filter's state before any observation."""
        identity = torch.eye(self.latent, dtype=dtype, device=self.centre.device)
        covariance = (self.recipe.initial_variance * identity).expand(*batch, -1, -1)
        return Gaussian(identity.new_zeros(*batch, self.latent), covariance)
