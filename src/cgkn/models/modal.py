"""A modal model learns the dynamics of the state's modes alone, and observations are only evidence.

With s the modes of the hidden variables, w = [inputs, s], and a row as the unit of time:

    s′ = s + w L + net(w) + N(0, Q),        a fixed sensor reads  u₁ = w H + N(0, diag R).

Its filter is the extended Kalman filter, `cgkn.filters.extended`.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cgkn._kernels.extended import Dynamics
from cgkn._kernels.joint import System
from cgkn.constants import ExtendedConstants
from cgkn.models.base import Spec, StochasticModel
from cgkn.models.parts.basis import Basis
from cgkn.models.parts.networks import LinearPath, Map, Network, bind, linear_drift


class Operator(NamedTuple):
    """Some of the user's columns are `offset` + `matrix` (columns, ·) @ w, in the data's units.

    The `representation` variance is what the modes leave out of each, and adds to a stated error.
    Without one, an observation has the variance `unstated`, and then any estimated one that
    `estimated` numbers.
    """

    matrix: np.ndarray
    offset: np.ndarray
    representation: np.ndarray
    unstated: np.ndarray
    estimated: np.ndarray


class CellOperators:
    """It gives the operator of any cells of a `basis`, for a state of that many `inputs` first."""

    def __init__(self, basis: Basis, inputs: int, constants: ExtendedConstants) -> None:
        self.basis, self.inputs = basis, inputs
        counts = np.bincount(basis.variables).clip(min=1)
        variances = np.bincount(basis.variables, basis.scale**2) / counts
        self._least = constants.least_variance * variances + 1e-300
        self.first_variances = constants.first_error**2 * variances + 1e-300

    def __call__(self, cells: np.ndarray) -> Operator:
        part = self.basis.at(cells)
        loadings = (part.patterns * (part.scale / part.weight)).T
        left_out = part.floor * part.scale**2 + self._least[part.variables]
        matrix = np.pad(loadings, [(0, 0), (self.inputs, 0)])
        return Operator(matrix, part.centre, left_out, left_out, part.variables)


class ModalModel(StochasticModel):
    """A modal model's state is z = [ε, w], where ε = u₁ − w H is the noise of any fixed sensors.

    `state_covariance` is that of w in training. The inputs are known, so they have none.
    """

    state_covariance: Tensor

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec, latent=len(spec.hidden))
        self.inputs = self.given - self.observed
        size = self.inputs + self.latent
        architecture, columns = self.recipe.architecture, torch.arange(size)[None]
        smooth = architecture.activation == "silu"
        self.network = Network(
            architecture.dnn, columns, columns[:, self.inputs :], size, smooth=smooth
        )
        self.network.allow_bounds()
        self.drift_path = LinearPath(size, size)
        self.sensor_path = LinearPath(size, self.observed)
        self.register_buffer("state_covariance", torch.zeros(size, size, dtype=torch.float64))

    @property
    def is_linear(self) -> bool:
        return not any(weight.any() for weight in self.network.layers[-1])

    def change(self) -> Map:
        """Give the map from w (batch, ·) to its change in a row."""
        return bind(self.network, linear=self.drift_path)

    def drift(self) -> Map:
        change, m = self.change(), self.observed
        return lambda z: torch.cat([-z[..., :m], change(z[..., m:])], -1)

    def encode(self, u: Tensor) -> Tensor:
        u1, w = u.tensor_split([self.observed], -1)
        return torch.cat([u1 - self.sensor_path(w), w], -1)

    def decode(self, z: Tensor) -> Tensor:
        noise, w = z.tensor_split([self.observed], -1)
        return torch.cat([noise + self.sensor_path(w), w], -1)

    def noise_covariances(self) -> tuple[np.ndarray, np.ndarray]:
        """Give R (m,), and the covariance of the noise in w: Q, after zeros for the inputs."""
        factor = self.noise().factor().detach().cpu().numpy()
        covariance, m = factor @ factor.T, self.observed
        return covariance.diagonal()[:m].copy(), np.pad(covariance[m:, m:], (self.inputs, 0))

    def dynamics(self) -> Dynamics:
        """Give the model of w as the compiled filter takes it."""
        slope, offset = self.drift_path.arrays()
        constants, covariance = self.spec.constants, self.state_covariance.cpu().numpy()
        centre = self.climatology.state_mean[self.observed :].cpu().numpy()
        ceiling = constants.filter.variance_ceiling * covariance.diagonal()
        Q = self.noise_covariances()[1]
        system = System(Q, centre, ceiling, 0, constants.filter.smallest_spread)
        if self.is_linear:
            return Dynamics(linear_drift(slope, offset), system, covariance, 1.0)
        drift = self.network.for_bridging(slope, offset)
        return Dynamics(drift, system, covariance, constants.extended.inflation)

    @cached_property
    def cell_operators(self) -> CellOperators:
        assert self.spec.basis is not None
        return CellOperators(self.spec.basis, self.inputs, self.spec.constants.extended)

    def operator(self, columns: np.ndarray) -> Operator:
        """Give the operator of some of the user's `columns`, which are in rising order."""
        sensors, cells = np.split(columns, [columns.searchsorted(self.observed)])
        centre, scale = (units[sensors] for units in self.units())
        slope, offset = (array[..., sensors] for array in self.sensor_path.arrays())
        of_sensors = Operator(
            (slope * scale).T,
            centre + scale * offset,
            self.spec.constants.extended.representation_share * scale**2,
            self.noise_covariances()[0][sensors] * scale**2,
            np.full(len(sensors), -1),
        )
        of_cells = self.cell_operators(cells - self.observed)
        return Operator(*map(np.concatenate, zip(of_sensors, of_cells, strict=True)))
