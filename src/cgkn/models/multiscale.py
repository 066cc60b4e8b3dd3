"""A multiscale model adds small scales, which are local in space and last in time, to a few modes.

With a row as the unit of time, each scaled cell is

    x = [1, clock] C + s L + r,
    s′ = s A + [1, inputs] B + N(0, Q),        r′ = ρ ∘ r + N(0, Σ).

The s are the modes, and the r the small scales. Σ is known only within each tile, which is all that
its filter, `cgkn.filters.tiled`, needs. A skewed field is replaced by its square root first.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn.models.base import Spec, StochasticModel
from cgkn.models.parts.networks import Map
from cgkn.models.parts.tiles import TiledPoints


class Scales(NamedTuple):
    """These are the terms of the model's equations, for k modes.

    climatology     C (1 + clock, cells)
    loadings        L (k, cells)
    projection      (cells, k), which gives the modes of a whole field
    transition      A (k, k)
    forcing         B (1 + inputs, k)
    noise           Q (k, k)
    covariance      (k, k), that of the modes in training
    memory          ρ (cells,)
    local_noise     Σ (tiles, size, size)
    representation  (cells,), the variance that r adds to an observation outside a tile
    """

    climatology: np.ndarray
    loadings: np.ndarray
    projection: np.ndarray
    transition: np.ndarray
    forcing: np.ndarray
    noise: np.ndarray
    covariance: np.ndarray
    memory: np.ndarray
    local_noise: np.ndarray
    representation: np.ndarray


class Variogram(NamedTuple):
    """Each array has a value for each field, and says how two places a distance d apart differ.

    Half the variance of their difference is `changing` × d ^ `power`, and that has the correlation
    `memory` from row to row. Half the square of its mean is `lasting` × d ^ `power`.
    """

    power: np.ndarray
    changing: np.ndarray
    lasting: np.ndarray
    memory: np.ndarray


class Anamorphosis(NamedTuple):
    """It makes cells more nearly Gaussian: by their `centre` and `scale`, or by square `roots`."""

    centre: np.ndarray
    scale: np.ndarray
    roots: np.ndarray

    def at(self, cells: np.ndarray) -> "Anamorphosis":
        return Anamorphosis(*(own[cells] for own in self))

    def forward(self, values: np.ndarray) -> np.ndarray:
        roots = 2 * np.sqrt(values.clip(min=0) / self.scale)
        return np.where(self.roots, roots, (values - self.centre) / self.scale)

    def back(self, scaled: np.ndarray) -> np.ndarray:
        squares = self.scale * scaled.clip(min=0) ** 2 / 4
        return np.where(self.roots, squares, self.centre + self.scale * scaled)

    def slope(self, scaled: np.ndarray) -> np.ndarray:
        """Give the derivative of `back`, but never zero."""
        return self.scale * np.where(self.roots, scaled.clip(min=0.1) / 2, 1)

    def deviation(self, scaled: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Give that of the values, if the `scaled` ones are Gaussian with that `variance`."""
        slope = np.where(self.roots, scaled.clip(min=0) ** 2 / 4 + variance / 8, 1)
        return self.scale * np.sqrt(slope * variance)

    def variance(self, values: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Give that of the scaled `values`, which have those `errors`."""
        slope = np.where(self.roots, np.fmax(values, errors) / self.scale, 1)
        return (errors / self.scale) ** 2 / slope.clip(min=1e-12)


class MultiscaleModel(StochasticModel):
    """Its state is z = [inputs, s, r], with the clock among the inputs."""

    # It knows how much is lost by interpolating.
    reach_in_spacings = 4.0
    roots: Tensor
    variograms: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, latent=0)
        assert isinstance(spec.basis, TiledPoints)
        self.points = spec.basis
        k, cells, (tiles, size) = self.modes, self.hidden, spec.basis.tiles.shape
        of_cells = (1 + len(spec.clock), cells), (k, cells), (cells, k)
        of_modes = (k, k), (1 + len(spec.inputs), k), (k, k), (k, k)
        shapes = *of_cells, *of_modes, (cells,), (tiles, size, size), (cells,)
        self.terms = torch.nn.Module()
        for name, shape in zip(Scales._fields, shapes, strict=True):
            self.terms.register_buffer(name, torch.zeros(shape))
        fields = int(spec.basis.variables.max()) + 1
        self.register_buffer("roots", torch.zeros(fields))
        self.register_buffer("variograms", torch.zeros(len(Variogram._fields), fields))

    @property
    def modes(self) -> int:
        return self.recipe.architecture.modes

    @property
    def scales(self) -> Scales:
        return Scales(*(own.cpu().numpy() for own in self.terms.buffers()))

    def set_scales(self, scales: Scales) -> None:
        """They may have another number of modes than before."""
        self.change_settings(modes=len(scales.transition))
        for name, own in scales._asdict().items():
            self.terms.register_buffer(name, torch.tensor(np.ascontiguousarray(own)).float())

    @property
    def variogram(self) -> Variogram:
        return Variogram(*self.variograms.double().cpu().numpy())

    @property
    def anamorphosis(self) -> Anamorphosis:
        roots = self.roots.cpu().numpy()[self.points.variables] > 0
        return Anamorphosis(*self.variable_units(), roots)

    def regressors(self, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give [1, inputs] and [1, clock], from the scaled `given` columns (..., ·)."""
        ones = np.ones((*given.shape[:-1], 1))
        inputs, clock = np.split(given, [len(self.spec.inputs)], -1)
        return np.concatenate([ones, inputs], -1), np.concatenate([ones, clock], -1)

    def _parts(self, z: Tensor) -> list[np.ndarray]:
        return np.split(z.cpu().numpy(), [self.given, self.given + self.modes], -1)

    def encode(self, u: Tensor) -> Tensor:
        given, cells = np.split(u.cpu().numpy(), [self.given], -1)
        scales, units = self.scales, self.anamorphosis
        anomalies = units.forward(units.centre + units.scale * cells)
        anomalies -= self.regressors(given)[1] @ scales.climatology
        s = anomalies @ scales.projection
        return self._tensor(np.concatenate([given, s, anomalies - s @ scales.loadings], -1))

    def decode(self, z: Tensor) -> Tensor:
        (given, s, r), scales, units = self._parts(z), self.scales, self.anamorphosis
        cells = units.back(self.regressors(given)[1] @ scales.climatology + s @ scales.loadings + r)
        return self._tensor(np.concatenate([given, (cells - units.centre) / units.scale], -1))

    def drift(self) -> Map:
        scales = self.scales

        def change(z: Tensor) -> Tensor:
            given, s, r = self._parts(z)
            later = s @ scales.transition + self.regressors(given)[0] @ scales.forcing
            return self._tensor(np.hstack([0 * given, later - s, (scales.memory - 1) * r]))

        return change
